"""How accurately an inexact Newton method solves its linear systems."""


def forcing_term(reduction: float, *, loosest: float, tightest: float) -> float:
    """The relative residual to reach, after a step that multiplied gnorm by `reduction`.

    Its square is choice 2 of Eisenstat and Walker (1996).
    """
    return min(max(reduction * reduction, tightest), loosest)
