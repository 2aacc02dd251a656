"""Direct solvers for symmetric matrices, each on a library of its own."""
