"""Saved files, and tables in and out."""
