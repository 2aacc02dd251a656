"""Derivatives of a solution in the problem's data, by the implicit function theorem.

`conditions` joins a class's linearization into one system, `settling` finds its active set by
`newton_step`s, `system` solves on it by one of the `ways`, and `products` is what users see.
"""
