"""From a checkpoint to one ONNX file: tracing, quantisation and parity checks."""
