"""What users hold their data in: sparse formats, files and labelled types."""
