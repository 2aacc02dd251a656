"""The problems of `taofw qp` and `taofw lcp`, from their files."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from taofw._cli.arguments import Request
from taofw._errors import InputError
from taofw._io.files.expected import Expected
from taofw._io.files.readers import read_matrix, read_vector
from taofw._problem.application import Application
from taofw._text import parse_plain_number


def read_quadratic(request: Request) -> Application:
    """The matrix, the vector and the bounds; an LCP has the same data as a QP."""
    matrix = read_matrix(request.matrix)
    size = matrix.shape[0]
    finite = Expected(size, str(request.matrix))
    bound = Expected(size, str(request.matrix), infinite=True)
    vector = read_vector(request.vector, finite)
    lower = "0" if request.lower is None and request.command == "lcp" else request.lower
    x0 = _number_or_vector("--x0", request.x0, finite)
    return Application(
        np.full(size, x0) if isinstance(x0, float) else x0,
        lower=_number_or_vector("--lower", lower, bound),
        upper=_number_or_vector("--upper", request.upper, bound),
        # Only now that another file has confirmed the size is memory spent in proportion to it.
        matrix=matrix if isinstance(matrix, np.ndarray) else matrix.tocsr(),
        linear_term=vector,
    )


def as_complementarity(data: Application) -> Application:
    """The problem of F(x) = matrix x + linear_term, for NumPy's types and PETSc's alike."""
    matrix, offset = data.matrix, data.linear_term
    return Application(
        0 * offset if data.x0 is None else data.x0,
        function=lambda x, out: matrix @ x + offset,
        jacobian=lambda x, out: None,
        matrix=matrix,
        lower=data.lower,
        upper=data.upper,
    )


def _number_or_vector(argument: str, word: str | None, expected: Expected) -> Any:
    if word is None:
        return None
    path = Path(word).expanduser()
    try:
        number = parse_plain_number(word)
    except ValueError:
        if not word or not path.exists():
            raise InputError(
                f"{argument} takes a number such as -1.5 or inf, or a file; {word!r} is neither"
            ) from None
        return read_vector(path, expected)
    if math.isnan(number) or (math.isinf(number) and not expected.infinite):
        raise InputError(f"{argument} cannot be {word}")
    return number
