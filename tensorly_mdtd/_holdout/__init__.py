"""Cells that are set aside, in the pattern of the gaps, to judge models by."""
