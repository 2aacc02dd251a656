"""How accurately an inexact Newton method solves its linear systems."""


def forcing_term(
    reduction: float, *, loosest: float, tightest: float, misfit: float = 0.0
) -> float:
    """The relative residual to reach, after a step that multiplied gnorm by `reduction`.

    Its square is choice 2 of Eisenstat and Walker (1996). Their choice 1 is the `misfit`: the
    error in the gradient that the last model foretold, over gnorm. No solve need do better.
    """
    return min(max(reduction * reduction, misfit, tightest), loosest)
