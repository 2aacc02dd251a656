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
from taofw._problem.point import Point
from taofw._solver.assembly import Assembly
from taofw._solver.checkpoint import file
from taofw._solver.checkpoint.records import Array, decode, encode, shapes
from taofw._solver.stopping.progress import Progress

_USUAL_INTERVAL = 10  # A write costs about as much as one cheap iteration.
_SAME_DATA = 1e-12  # Room for another machine's rounding.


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

    def begin(self, state: State, progress: Progress) -> bool:
        """Note the fresh start, then overwrite it with the stored solve if there is one."""
        box = self._problem.box
        self._origin = {
            "bounds": _fingerprint(box.lower, box.upper),
            "start": _fingerprint(state.x, np.array([state.fun]), *_gradient_of(state)),
            "data": [float(number) for number in self._problem.identity()],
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
                raise self._foreign("a problem with other data")
            self._restore(tree, arrays, state, progress)
        if self._space.any(tree["origin"]["start"] != self._origin["start"]):
            self._require_same_values(
                state, progress.now.first_gnorm + self._space.norm(state.gradient)
            )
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
        for label in stored.keys() ^ present.keys():
            raise self._foreign(f"a solver {'with' if label in stored else 'without'} {label}")
        for label, fields in stored.items():
            if any(present[label].get(name, shape) != shape for name, shape in fields.items()):
                raise self._foreign(f"a solver whose options gave {label} another size")

    def _restore(self, tree: Any, arrays: list[Array], state: State, progress: Progress) -> None:
        try:
            decode(tree["state"], arrays, state)
            for label, part in self._remembering().items():
                part.memory = decode(tree["memory"][label], arrays, part.memory, in_place=True)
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

    def _require_same_values(self, state: State, gradient_size: float) -> None:
        """The start differs, which is harmless unless the functions do too."""
        space, point = self._space, Point(state.x.copy(), self._space.empty())
        with self._problem.counters.without_limit():
            self._problem.evaluate(point, gradient=state.has_gradient)
        same = not self._problem.has_objective or math.isclose(point.fun, state.fun)
        if state.has_gradient:
            same &= space.norm(point.gradient - state.gradient) <= _SAME_DATA * gradient_size
        if not same:
            raise self._foreign("a problem whose functions have other values")

    def _foreign(self, owner: str) -> InputError:
        return InputError(
            f"the checkpoint {self._path} comes from {owner}: "
            "resume as it was written, or name another path"
        )


def _gradient_of(point: Point) -> list[Array]:
    return [point.gradient] if point.has_gradient else []


def _fingerprint(*arrays: Array) -> str:
    return file.digest([np.ascontiguousarray(array, dtype="<f8") for array in arrays])
