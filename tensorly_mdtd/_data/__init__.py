"""The data side of a fit: all the work that grows with the tensor."""
