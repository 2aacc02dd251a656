"""Algebraic multigrid for symmetric matrices. All but `hierarchy` load numba when imported."""
