"""Finite differences for the derivatives that the user did not give; never outside the box."""
