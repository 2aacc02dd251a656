"""Factorizations of symmetric matrices, as components."""
