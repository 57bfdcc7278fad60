"""What can be found out about a tensor before any method is tried on it."""
