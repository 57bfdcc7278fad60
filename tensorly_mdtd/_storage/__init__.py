"""Saved models and imputers. ``doc/saved_files.rst`` has the schema."""

from .models import load, save

__all__ = ["load", "save"]
