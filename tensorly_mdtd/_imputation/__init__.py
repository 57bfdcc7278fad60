"""Imputation: stack CP models with local methods, and give conformal intervals.

``fit.py`` shows the steps. Each method is a ``Filler``. ``ensemble.py`` cross-validates
and combines them, for the fitted tensor, for new slices and for forecasts alike.
"""
