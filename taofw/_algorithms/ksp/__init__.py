"""The built-in linear solvers."""
