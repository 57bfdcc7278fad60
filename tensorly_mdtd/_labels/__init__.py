"""Labelled, sparse and stored containers: their values, and what their labels mean."""
