"""Arrays of NumPy, PyTorch and JAX, and the workarounds that each one needs."""
