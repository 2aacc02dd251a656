"""What trust-region methods share: the radius, the reduction, and an exact small subproblem."""
