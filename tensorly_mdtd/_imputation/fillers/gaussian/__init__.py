"""Gaussian fields: what a gap's neighbours, in its series and others, tell of it."""
