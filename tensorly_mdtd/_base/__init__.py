"""Checks, types and small utilities that every part shares."""
