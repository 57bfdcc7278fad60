"""Filling gaps: CP models and local methods, weighed by their held-out errors."""
