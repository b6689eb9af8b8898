"""A prediction as a recorded program, and that program as an ONNX file or in a web page."""
