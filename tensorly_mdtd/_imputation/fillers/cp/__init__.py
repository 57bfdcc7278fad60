"""The low-rank part of a fill: CP models, tuned on held-out cells."""
