"""Conjugate gradients in a trust region."""

from taofw._algorithms.ksp.cg import ConjugateGradients


class SteihaugToint(ConjugateGradients):
    """Conjugate gradients that stop at the trust-region boundary (Steihaug and Toint).

    A direction of negative curvature is followed to the boundary.
    """

    trust_region = True
