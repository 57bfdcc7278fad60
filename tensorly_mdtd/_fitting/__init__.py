"""Between the user and the solver: arguments in, a model out."""
