"""Choose penalties by their error on held-out cells."""
