"""`sleeprt import`: another's ONNX model as one of our files. It needs no torch."""
