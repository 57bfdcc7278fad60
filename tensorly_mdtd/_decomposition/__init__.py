"""The one route to the solver, and the public function and class that take it."""
