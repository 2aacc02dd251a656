"""Saves a running solve, and puts a new one where the saved one stood."""

import collections
import math
import os
import warnings
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from taofw._errors import InputError, TaoWarning
from taofw._plugins.method import State
from taofw._solver.assembly import Assembly
from taofw._solver.checkpoint import file
from taofw._solver.checkpoint.records import Array, decode, encode, shapes
from taofw._solver.progress import Progress

_USUAL_INTERVAL = 10  # A write costs about as much as one cheap iteration.
_SAME_DATA = 1e-12  # Room for another machine's rounding.
_SAME_VALUES = 1e-9  # And for that of a function that sums in any order.
_REPEATS = 6  # Their range is about 2.5 deviations.
_LUCKY = 10.0  # Times that range: the saved value was the lowest of many.


class Checkpoints:
    """Made before the first evaluation, so that a wrong path or file costs no work."""

    def __init__(self, assembly: Assembly, name: str) -> None:
        self._assembly, self._problem = assembly, assembly.problem
        self._space = space = assembly.problem.space
        self._path = Path(name).expanduser().resolve()
        self._every = assembly.checkpointing.checkpoint_every or _USUAL_INTERVAL
        self._saved_at = 0
        self._stored: tuple[Any, list[Array]] | None = None
        self._origin: dict[str, Any] = {}
        exists = space.any(self._path.exists())
        with space.together():
            if not os.access(self._path.parent, os.W_OK | os.X_OK):
                raise InputError(f"the folder of -tao_checkpoint {name} must exist and be writable")
            if exists and assembly.checkpointing.resume:
                self._stored = self._read()
            elif exists:
                file.read_header(self._path)  # Only a sound checkpoint is ever overwritten.

    @property
    def resumes(self) -> bool:
        return self._stored is not None

    def note_problem(self) -> None:
        """At the evaluated start, in the user's units."""
        problem = self._problem
        self._origin = {
            "bounds": _fingerprint(problem.box.lower, problem.box.upper),
            "data": [float(number) for number in problem.identity()],
        }
        self._first_gradient = (
            self._space.norm(problem.start.gradient) if problem.start.has_gradient else 0.0
        )

    def stored_unit(self) -> Array | None:
        assert self._stored is not None
        tree, arrays = self._stored
        unit: Array | None = decode(tree.get("unit"), arrays, None)
        return unit

    def begin(self, state: State, progress: Progress) -> bool:
        """Overwrite the fresh start with the stored solve, if there is one."""
        self._origin |= {
            "shapes": {label: shapes(part.memory) for label, part in self._remembering().items()},
        }
        if self._stored is None:
            encode([state, *(part.memory for part in self._remembering().values())], [], "state")
            return False
        (tree, arrays), self._stored = self._stored, None
        with self._space.together():
            self._require_same_parts(tree["origin"]["shapes"])
            if tree["origin"]["bounds"] != self._origin["bounds"]:
                raise self._foreign("a problem with other bounds")
            data = zip(tree["origin"].get("data", ()), self._origin["data"], strict=False)
            if not all(math.isclose(old, new, rel_tol=_SAME_DATA) for old, new in data):
                raise self._foreign("a problem whose data has other values")
            self._restore(tree, arrays, state, progress)
        self._require_same_values(state)
        counters, spent = self._problem.counters, tree["spent"]
        counters.nfev, counters.njev, counters.nhev = spent["nfev"], spent["njev"], spent["nhev"]
        counters.counts = collections.Counter(spent["counts"])
        self._saved_at = progress.nit
        return True

    def save(self, state: State, progress: Progress, *, last: bool) -> None:
        """Write the checkpoint if it is due, or if this may be the `last` iteration."""
        if progress.nit == self._saved_at or not (last or progress.nit % self._every == 0):
            return
        self._saved_at, counters = progress.nit, self._problem.counters
        arrays: list[Array] = []
        tree = {
            "origin": self._origin,
            "unit": encode(self._problem.unit, arrays, "unit"),
            "precision": encode(self._problem.precision, arrays, "precision"),
            "scaling": encode(self._problem.scaling, arrays, "scaling"),
            "state": encode(state, arrays, "state"),
            "memory": {
                label: encode(part.memory, arrays, label)
                for label, part in self._remembering().items()
            },
            "progress": encode(attrs.evolve(progress, history=[]), arrays, "progress"),
            "history": encode(np.array(progress.history, dtype=np.float64), arrays, "history"),
            "spent": {
                "nfev": counters.nfev,
                "njev": counters.njev,
                "nhev": counters.nhev,
                "counts": {name: int(count) for name, count in counters.counts.items()},
            },
        }
        header = {"method": self._assembly.name, "size": self._space.size, "nit": progress.nit}
        try:
            file.write(self._path, self._space, header, tree, arrays)
        except OSError as error:
            # The solve is worth more than its backup.
            warnings.warn(
                f"the checkpoint of iteration {progress.nit} was not written to {self._path} "
                f"({error.strerror or error}); an earlier one stays, and the solve goes on",
                TaoWarning,
                stacklevel=2,
            )

    def _remembering(self) -> dict[str, Any]:
        """The components that have a memory, under labels that tell twins apart."""
        parts: dict[str, Any] = {}
        owners: list[tuple[str, Any]] = [*self._assembly.parts, ("problem", self._problem)]
        for label, part in owners:
            if part.memory is not None:
                while label in parts:
                    label += "'"
                parts[label] = part
        return parts

    def _read(self) -> tuple[Any, list[Array]]:
        header, space = file.read_header(self._path), self._space
        sections = header["sections"]
        if header["method"] != self._assembly.name:
            raise self._foreign(f"the method {header['method']}, not {self._assembly.name}")
        if header["size"] != space.size:
            raise self._foreign(f"a problem of size {header['size']}, not {space.size}")
        if len(sections) != space.ranks:
            raise self._foreign(f"a run on {len(sections)} ranks, not {space.ranks}")
        if sections[space.rank]["variables"] != space.local_size:
            raise self._foreign("a run that divided the variables among the ranks differently")
        return file.read_section(self._path, header, space.rank)

    def _require_same_parts(self, stored: dict[str, dict[str, list[int]]]) -> None:
        present = self._origin["shapes"]
        parts = self._remembering().items()
        # An earlier release did without an `optional` memory, which may therefore start afresh.
        optional = {label for label, part in parts if getattr(part.memory, "optional", False)}
        for label in (stored.keys() - present.keys()) | (present.keys() - stored.keys() - optional):
            raise self._foreign(f"a solver {'with' if label in stored else 'without'} {label}")
        for label, fields in stored.items():
            if any(present[label].get(name, shape) != shape for name, shape in fields.items()):
                raise self._foreign(f"a solver whose options gave {label} another size")

    def _restore(self, tree: Any, arrays: list[Array], state: State, progress: Progress) -> None:
        try:
            decode(tree["state"], arrays, state)
            decode(tree.get("precision"), arrays, self._problem.precision)
            decode(tree.get("scaling") or _former_scaling(tree), arrays, self._problem.scaling)
            for label, part in self._remembering().items():
                if (stored := tree["memory"].get(label)) is not None:
                    part.memory = decode(stored, arrays, part.memory, in_place=True)
        except KeyError as error:
            raise self._foreign(f"another version of the method, with {error}") from None
        borrows = progress.borrows  # That is this release's method's to say, not the file's.
        decode(tree["progress"], arrays, progress).borrows = borrows
        progress.history = [
            (int(nit), fun, gnorm, cnorm, length, int(nfev))
            for nit, fun, gnorm, cnorm, length, nfev in decode(
                tree["history"], arrays, None
            ).tolist()
        ]

    def _require_same_values(self, state: State) -> None:
        """Another start is harmless, but other functions are not."""
        space, problem, point = self._space, self._problem, state.copy()
        exact = state.has_gradient and not problem.approximates_gradient
        with problem.counters.without_limit():
            problem.evaluate(point, gradient=exact)
        if owner := problem.disagreement(state, point):
            raise self._foreign(owner)
        precision, unit = problem.precision, 1.0 if problem.unit is None else problem.unit
        # A quadratic method's values are those of its model, which rounds in its own way.
        slack = max(_SAME_VALUES, 100 * max(precision.epsilon, precision.gradient_epsilon))
        size = self._first_gradient + space.norm(state.gradient / unit) if exact else 0.0
        terms = abs(state.fun) + (size * space.norm(state.x * unit) * _SAME_DATA / slack)
        same = abs(point.fun - state.fun) <= slack * terms + 10 * precision.noise
        same |= not problem.has_objective
        if exact:
            same &= space.norm((point.gradient - state.gradient) / unit) <= slack * size
        if not (same or (problem.has_objective and self._is_within_scatter(state))):
            raise self._foreign("a problem whose functions have other values")

    def _is_within_scatter(self, state: State) -> bool:
        """A random function does not even agree with itself."""
        problem, point, values = self._problem, state.copy(), list[float]()
        with problem.counters.without_limit():
            while len(set(values)) == len(values) < _REPEATS:
                problem.evaluate(point, gradient=False)
                values.append(point.fun)
        scatter = max(values) - min(values)
        is_random = scatter > _SAME_VALUES * abs(state.fun)
        return is_random and abs(point.fun - state.fun) <= _LUCKY * scatter

    def _foreign(self, owner: str) -> InputError:
        return InputError(
            f"the checkpoint {self._path} comes from {owner}: "
            "resume as it was written, or name another path"
        )


def _former_scaling(tree: Any) -> Any:
    """Version 2 kept the start beside the best point, and version 1 not at all."""
    stored = tree["progress"]["record"].get("watch")
    return stored and {"record": {"origin": stored["record"]["origin"]}}


def _fingerprint(*arrays: Array) -> str:
    return file.digest([np.ascontiguousarray(array, dtype="<f8") for array in arrays])
