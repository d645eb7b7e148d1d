"""One small interface for every way to choose a rung: the rules and the ONNX runner."""
