"""The limited-memory BFGS matrix, which several families of methods share."""
