"""One rank of a conformance job: reads its work from a file, and writes the failures back."""

import importlib
import json
import sys
from pathlib import Path

from taofw._plugins.registry import register
from taofw.testing._layout import PetscLayout
from taofw.testing._suite import run_checks


def main(letter: Path) -> None:
    modules, (methods, checks, options) = json.loads(letter.read_text())
    for module in modules:
        register(importlib.import_module(module))
    layout = PetscLayout()
    failures = run_checks(methods, checks, options, layout)
    if layout.rank == 0:
        letter.write_text(json.dumps(failures))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
