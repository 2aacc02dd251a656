"""Derivatives of a solution in the problem's data, by the implicit function theorem.

`conditions` joins a class's linearization into one system, `settling` finds its active set,
`system` solves with it, and `products` is what the user sees.
"""
