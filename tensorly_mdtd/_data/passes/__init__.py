"""Passes over a dense tensor that need no temporary of its size."""
