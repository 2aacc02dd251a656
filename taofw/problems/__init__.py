"""Built-in problems of any size, with exact derivatives. Each function returns an `Application`."""

import importlib
from typing import Any

_MODULES = {
    "bearing": "_bearing",
    "torsion": "_torsion",
    "obstacle": "_obstacle",
    "rosenbrock": "_rosenbrock",
    "minimal_surface": "_minimal_surface",
    "plate": "_minimal_surface",
    "combustion": "_combustion",
    "kojima_shindo": "_small_mcps",
    "cournot": "_small_mcps",
    "billups": "_small_mcps",
    "american_put": "_american_put",
    "spatial_price": "_spatial_price",
    "obstacle_mcp": "_obstacle_mcp",
}

__all__ = list(_MODULES)


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    # The registry lists these names at every start; SciPy is imported only for a chosen one.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
