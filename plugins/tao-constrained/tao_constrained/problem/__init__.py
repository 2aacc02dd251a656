"""The class of problems min f(x) with lower <= c(x) <= upper, in a box."""
