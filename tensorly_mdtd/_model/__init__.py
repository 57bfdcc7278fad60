"""The fitted model, its report, and its description in words."""
