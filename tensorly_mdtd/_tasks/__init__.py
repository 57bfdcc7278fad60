"""What is built on many fits: filling gaps, choosing a rank, tracing a path."""
