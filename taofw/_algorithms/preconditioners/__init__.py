"""The built-in preconditioners."""
