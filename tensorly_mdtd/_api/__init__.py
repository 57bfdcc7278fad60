"""What every public function shares: types, checks, warnings and optional imports."""
