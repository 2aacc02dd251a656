"""A solve as a JAX function of its parameters.

`function` is the part that JAX traces. It calls out to `host`, which solves and differentiates
in float64 on NumPy arrays, with the routines that `posing` makes of the user's functions.
"""
