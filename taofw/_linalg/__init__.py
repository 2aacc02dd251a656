"""Vectors, matrices and the back ends that hold them."""
