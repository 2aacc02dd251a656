"""Derivatives of a solution in the problem's data, by the implicit function theorem.

`conditions` adds an exact matrix to a class's optimality system, `active_set` is refined by
`newton_step`s, `system` solves on it by one of the `solvers`, and `products` is what users see.
"""
