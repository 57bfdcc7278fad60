"""The numbers, dates and order that text labels stand for."""
