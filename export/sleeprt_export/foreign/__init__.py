"""`sleeprt import`: wrap a third-party ONNX model as a sleeprt model. It needs no torch."""
