"""Filling gaps with settings chosen from the observed cells."""
