"""What users pass, checked once and put in the solver's terms."""
