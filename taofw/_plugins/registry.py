"""The registry: every part that the installed plugins offer, by kind and name."""

import enum
import importlib.metadata
import pkgutil
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import attrs
import pluggy

from taofw._errors import InputError, InputTypeError, TaoError, TaoWarning, nearest
from taofw._plugins import hookspecs

# Only for advice: which distribution to install for a method of the manual.
FAMILIES = {
    "tao-unconstrained": ("nm", "lmvm", "cg", "nls", "ntr"),
    "tao-bound": ("tron", "gpcg", "bqpip", "blmvm", "kt", "multilevel"),
    "tao-mcp": ("ssils", "ssfls"),
}


def install_advice(*families: str) -> str:
    paths = " ".join(f"./plugins/{family}" for family in families)
    return f"install {' or '.join(families)} (in the taofw checkout: pip install {paths})"


class Kind(enum.Enum):
    """The kinds of part, each with the hook that contributes it."""

    METHOD = "taofw_methods"
    LINE_SEARCH = "taofw_line_searches"
    KSP = "taofw_ksps"
    PRECONDITIONER = "taofw_preconditioners"
    MONITOR = "taofw_monitors"
    PROBLEM = "taofw_problems"
    BACKEND = "taofw_backends"

    @property
    def noun(self) -> str:
        return "KSP" if self is Kind.KSP else self.name.lower().replace("_", " ")

    def canonical(self, name: str) -> str:
        name = name.strip().lower()
        return "tao_" + name.removeprefix("tao_") if self is Kind.METHOD else name


@attrs.frozen
class Entry:
    """One offered part, and the package that offers it."""

    kind: Kind
    name: str
    package: str
    target: object

    def load(self) -> Any:
        if not isinstance(self.target, str):
            return self.target
        try:
            return pkgutil.resolve_name(self.target)
        except TaoError:
            raise
        except Exception as error:
            raise TaoError(
                f"the {self.kind.noun} {self.name} of {self.package} cannot be loaded: {error!r}"
            ) from error


class Registry:
    """Calls the contributing hooks once per plugin, so that a faulty plugin harms no other."""

    def __init__(self) -> None:
        self.manager = pluggy.PluginManager("taofw")
        self.manager.add_hookspecs(hookspecs)
        self.failures: list[str] = []
        self._entries: dict[Kind, dict[str, list[Entry]]] = {kind: {} for kind in Kind}
        self._offers: dict[str, list[Entry]] = {}

    def load_installed(self) -> None:
        self.add(pkgutil.resolve_name("taofw._builtins"), "taofw")
        for point in sorted(importlib.metadata.entry_points(group="taofw"), key=str):
            package = point.dist.name if point.dist else point.name
            try:
                self.add(point.load(), package, f"{package}:{point.name}")
            except Exception as error:
                self.failures.append(f"the plugin {point.name} of {package} failed: {error!r}")
        for failure in self.failures:
            warnings.warn(failure, TaoWarning, stacklevel=2)

    def add(self, plugin: object, package: str, key: str | None = None) -> None:
        key = key or package
        if self.manager.has_plugin(key) or self.manager.is_registered(plugin):
            raise InputError(f"the plugin {key} is registered already")
        try:
            self.manager.register(plugin, key)
            self.manager.check_pending()
            offers = list(self._collect(plugin, package))
        except Exception:
            self.manager.unregister(plugin, key)
            raise
        self._offers[key] = offers
        for entry in offers:
            rivals = self._entries[entry.kind].setdefault(entry.name, [])
            rivals.append(entry)
            if len(rivals) > 1:
                warnings.warn(_clash(rivals), TaoWarning, stacklevel=3)

    def remove(self, plugin: object) -> None:
        key = self.manager.get_name(plugin)
        if key is None:
            raise InputError(f"{plugin!r} is not a registered plugin")
        self.manager.unregister(plugin)
        for entry in self._offers.pop(key):
            named = self._entries[entry.kind]
            named[entry.name].remove(entry)
            if not named[entry.name]:
                del named[entry.name]

    def names(self, kind: Kind) -> list[str]:
        return sorted(self._entries[kind])

    def entries(self, kind: Kind) -> list[Entry]:
        return [entry for name in self.names(kind) for entry in self._entries[kind][name]]

    def loadable(self, kind: Kind) -> Iterator[tuple[Entry, Any]]:
        """Every part of a kind whose module imports here."""
        for entry in self.entries(kind):
            try:
                yield entry, entry.load()
            except TaoError:
                continue

    def find(self, kind: Kind, name: str) -> Entry:
        """The part called `name`, or `package/name` where two packages claim the name."""
        if not isinstance(name, str):
            raise InputTypeError(f"a {kind.noun} is chosen by its name, not by {name!r}")
        package, _, bare = name.rpartition("/")
        rivals = self._entries[kind].get(kind.canonical(bare), [])
        matches = [entry for entry in rivals if package.lower() in ("", entry.package.lower())]
        if len(matches) > 1:
            raise InputError(_clash(matches))
        if not matches:
            raise InputError(self._missing(kind, name))
        return matches[0]

    def recommendations(self, traits: object) -> Iterator[hookspecs.Recommendation]:
        for hook in self.manager.hook.taofw_recommend.get_hookimpls():
            try:
                offer = hook.function(*[traits][: len(hook.argnames)])
            except Exception as error:
                message = f"the plugin {hook.plugin_name} failed to recommend a method: {error!r}"
                warnings.warn(message, TaoWarning, stacklevel=2)
            else:
                yield from filter(None, [offer])

    def failure_notes(self) -> str:
        return "".join(f"; note that {failure}" for failure in self.failures)

    def _collect(self, plugin: object, package: str) -> Iterator[Entry]:
        for kind in Kind:
            for hook in getattr(self.manager.hook, kind.value).get_hookimpls():
                if hook.plugin is plugin:
                    for name, target in hook.function().items():
                        yield Entry(kind, kind.canonical(name), package, target)

    def _missing(self, kind: Kind, name: str) -> str:
        known = self.names(kind)
        canonical = kind.canonical(name)
        for family, members in FAMILIES.items():
            if kind is Kind.METHOD and canonical.removeprefix("tao_") in members:
                return (
                    f"{canonical} is not installed: {install_advice(family)}{self.failure_notes()}"
                )
        guess = nearest(canonical, known)
        hint = f" (did you mean {guess}?)" if guess else ""
        offer = f"choose from {', '.join(known)}" if known else install_advice(*FAMILIES)
        return f"there is no {kind.noun} {name!r}{hint}: {offer}{self.failure_notes()}"


def _clash(rivals: list[Entry]) -> str:
    kind, name = rivals[0].kind, rivals[0].name
    packages = " and ".join(entry.package for entry in rivals)
    choices = " or ".join(f"{entry.package}/{name}" for entry in rivals)
    return f"{packages} both claim the {kind.noun} {name}: uninstall one, or ask for {choices}"


_lock = threading.RLock()
_instance: Registry | None = None


def registry() -> Registry:
    """The process's registry; the entry points are read at the first call."""
    global _instance
    with _lock:
        if _instance is None:
            _instance = Registry()
            _instance.load_installed()
        return _instance


def register(plugin: object, name: str | None = None) -> None:
    """Add a plugin without packaging it: a module or an object with `@hookimpl` functions."""
    with _lock:
        registry().add(plugin, name or getattr(plugin, "__name__", type(plugin).__name__))


def unregister(plugin: object) -> None:
    """Take back a plugin that `register` added."""
    with _lock:
        registry().remove(plugin)
