"""Nonlinear least squares for taofw: the class of problems, and its methods."""

from taofw.plugin import Recommendation, Traits, hookimpl


@hookimpl
def taofw_problem_classes() -> dict[str, str]:
    return {"least squares": "tao_least_squares.problem:LeastSquares"}


@hookimpl
def taofw_methods() -> dict[str, str]:
    return {
        "tao_brgn": "tao_least_squares.lm.method:Brgn",
        "tao_dfls": "tao_least_squares.dfls.method:Dfls",
        "tao_lm": "tao_least_squares.lm.method:LevenbergMarquardt",
    }


@hookimpl
def taofw_problems() -> dict[str, str]:
    return {name: f"tao_least_squares.problems:{name}" for name in ("spectrum", "survey")}


@hookimpl
def taofw_recommend(traits: Traits) -> Recommendation | None:
    return Recommendation("tao_lm", 90) if traits.problem_class == "least squares" else None
