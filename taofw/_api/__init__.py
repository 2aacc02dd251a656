"""The front ends: one-call functions and the routines of the TAO manual."""
