"""The problems of `taofw qp` and `taofw lcp`, from their files."""

import contextlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from taofw._cli.arguments import Request
from taofw._errors import InputError
from taofw._io.files.expected import Contents, Expected
from taofw._io.files.readers import survey
from taofw._problem.application import Application
from taofw._text import parse_plain_number


def read_quadratic(request: Request) -> Application:
    """The matrix, the vector and the bounds; an LCP has the same data as a QP."""
    lowest = "0" if request.lower is None and request.command == "lcp" else request.lower
    with contextlib.ExitStack() as files:
        square = survey(request.matrix, Expected(), files)
        size = square.shape[0]
        finite = Expected(size, str(request.matrix))
        bound = Expected(size, str(request.matrix), infinite=True)
        surveyed = (
            square,
            survey(request.vector, finite, files),
            _number_or_file("--x0", request.x0, finite, files),
            _number_or_file("--lower", lowest, bound, files),
            _number_or_file("--upper", request.upper, bound, files),
        )
        # Only now that all files agree on the size are time and memory spent in proportion to it.
        matrix, vector, x0, lower, upper = (
            part.read() if isinstance(part, Contents) else part for part in surveyed
        )
    return Application(
        np.full(size, x0) if isinstance(x0, float) else x0,
        lower=lower,
        upper=upper,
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


def _number_or_file(
    argument: str, word: str | None, expected: Expected, files: contextlib.ExitStack
) -> Any:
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
        return survey(path, expected, files)
    if math.isnan(number) or (math.isinf(number) and not expected.infinite):
        raise InputError(f"{argument} cannot be {word}")
    return number
