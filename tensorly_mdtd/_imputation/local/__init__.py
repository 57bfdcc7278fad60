"""The local part of a fill: what a gap's neighbours know about it.

It works in NumPy on dense arrays with NaN in the gaps, whatever the backend.
"""
