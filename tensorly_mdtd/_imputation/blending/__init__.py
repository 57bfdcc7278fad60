"""Try fillers on held-out cells, weigh them, and calibrate their intervals."""
