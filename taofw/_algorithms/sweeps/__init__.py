"""Projected Gauss-Seidel sweeps with the acceleration of conjugate gradients."""
