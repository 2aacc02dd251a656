"""The default test of a least-squares problem, and the probes that it makes."""
