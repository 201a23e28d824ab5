"""Ways out and in: the model card, the Hub, ONNX, and other checkpoint formats."""
