"""The solver: it sees only small matrices, for all data and all backends."""
