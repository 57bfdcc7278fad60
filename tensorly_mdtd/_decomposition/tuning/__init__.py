"""Choose penalties by their error on held-out cells, for fits and for the imputer."""
