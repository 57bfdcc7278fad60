"""The array API, compilation and gradients, on TensorLy's backends."""
