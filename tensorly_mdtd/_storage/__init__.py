"""Saved models and imputers. ``doc/file_format.rst`` is the schema."""

from .models import load, save

__all__ = ["load", "save"]
