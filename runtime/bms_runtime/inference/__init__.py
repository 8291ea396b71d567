"""Reading bundles, and running their ONNX networks on a back end."""
