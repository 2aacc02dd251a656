"""Newton's method with a line search (nls) or a trust region (ntr), and what they share."""
