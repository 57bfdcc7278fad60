"""Filling gaps, which is built on the decomposition. ``fit.py`` shows the steps.

``inspection/`` finds what a tensor's modes and units are. ``fillers/`` has the methods,
each a ``Filler``. ``blending/`` tries them on held-out cells and combines them, for the
fitted tensor, for ``new_slices.py`` and for ``forecasting/`` alike.
"""
