"""The routines of the TAO manual: C argument order, outputs returned, errors raised."""
