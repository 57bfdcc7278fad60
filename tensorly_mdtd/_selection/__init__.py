"""Model selection and diagnostics: rank, stability, intervals, paths and outliers."""
