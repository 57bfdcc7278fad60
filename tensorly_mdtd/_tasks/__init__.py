"""What is built on fits: choosing a rank, tracing a path, and diagnostics."""
