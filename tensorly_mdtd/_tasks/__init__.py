"""What users do with the decomposition: fill gaps, choose a rank, score data."""
