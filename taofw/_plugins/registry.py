"""The registry: every part that the installed plugins offer, by kind and name."""

import enum
import functools
import importlib.metadata
import pkgutil
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import pluggy

from taofw._errors import InputError, InputTypeError, TaoError, TaoWarning, nearest
from taofw._plugins import hookspecs
from taofw._plugins.isolation import isolate

# Only for advice: which distribution to install for a method of the manual.
FAMILIES = {
    "tao-unconstrained": ("nm", "lmvm", "cg", "nls", "ntr"),
    "tao-bound": ("tron", "gpcg", "bqpip", "blmvm", "kt", "multilevel"),
    "tao-mcp": ("ssils", "ssfls"),
    "tao-least-squares": ("lm", "brgn", "dfls"),
    "tao-constrained": ("pdipm", "qpip", "almm"),
}
FAMILY_OF_FIELD = {
    "constraints": "tao-constrained",
    **dict.fromkeys(("residual", "loss", "f_scale"), "tao-least-squares"),
}


def install_advice(*families: str) -> str:
    folder = f"plugins/{families[0] if len(families) == 1 else 'NAME'}"
    return (
        f"install {' or '.join(families)} (in a taofw checkout: pip install ./{folder}; without "
        f"one: pip install 'git+URL#subdirectory={folder}', with the URL that taofw came from)"
    )


_resolved = functools.cache(pkgutil.resolve_name)


class Kind(enum.Enum):
    """The kinds of part, each with the hook that contributes it."""

    PROBLEM_CLASS = "taofw_problem_classes"
    METHOD = "taofw_methods"
    LINE_SEARCH = "taofw_line_searches"
    KSP = "taofw_ksps"
    PRECONDITIONER = "taofw_preconditioners"
    FACTORIZATION = "taofw_factorizations"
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
    precedence: int = 0
    """1 for a hook marked `tryfirst`, and -1 for `trylast`."""

    def load(self) -> Any:
        if not isinstance(self.target, str):
            return self.target
        try:
            return _resolved(self.target)
        except TaoError:
            raise
        except Exception as error:
            raise TaoError(
                f"the {self.kind.noun} {self.name} of {self.package} cannot be loaded: {error!r}"
            ) from error


class Registry:
    """Calls the contributing hooks whenever the set of plugins changes."""

    def __init__(self) -> None:
        self.manager = pluggy.PluginManager("taofw")
        self.manager.add_hookspecs(hookspecs)
        self.failures: list[str] = []
        self._entries: dict[Kind, dict[str, list[Entry]]] = {kind: {} for kind in Kind}
        self._offered: list[Entry] = []
        """What the hooks have returned during a collection, and who was first to do so."""
        self._broken: dict[str, Exception] = {}
        self._warned: set[str] = set()

    def load_installed(self) -> None:
        self._register(pkgutil.resolve_name("taofw._builtins"), "taofw")
        for point in sorted(importlib.metadata.entry_points(group="taofw"), key=str):
            package = point.dist.name if point.dist else point.name
            try:
                self._register(point.load(), f"{package}:{point.name}")
            except Exception as error:
                self._fail(f"{package}:{point.name}", error)
        self._collect()

    def add(self, plugin: object, package: str) -> None:
        self._register(plugin, package)
        self._collect(newcomer=package)

    def remove(self, plugin: object) -> None:
        if not self.manager.is_registered(plugin):
            raise InputError(f"{plugin!r} is not a registered plugin")
        self.manager.unregister(plugin)
        self._collect()

    def names(self, kind: Kind) -> list[str]:
        return sorted(self._entries[kind])

    def entries(self, kind: Kind) -> list[Entry]:
        return [entry for name in self.names(kind) for entry in self._entries[kind][name]]

    def loadable(self, kind: Kind) -> Iterator[tuple[Entry, Any]]:
        """Every part of a kind whose module imports here."""
        for entry in self.entries(kind):
            try:
                yield entry, entry.load()
            except TaoError as error:
                if kind is Kind.PROBLEM_CLASS:  # Nobody names one, so no other message would.
                    self.warn_once(str(error))

    def find(self, kind: Kind, name: str) -> Entry:
        """The part called `name`, or `package/name` where two packages claim the name."""
        if not isinstance(name, str):
            raise InputTypeError(f"a {kind.noun} is chosen by its name, not by {name!r}")
        package, _, bare = name.rpartition("/")
        rivals = self._entries[kind].get(kind.canonical(bare), [])
        matches = [entry for entry in rivals if package.lower() in ("", entry.package.lower())]
        if _clashes(matches):
            raise InputError(_clash(matches))
        if not matches:
            raise InputError(self._missing(kind, name))
        return matches[0]

    def recommendations(self, traits: object) -> list[hookspecs.Recommendation]:
        return list(filter(None, self.manager.hook.taofw_recommend(traits=traits)))

    def failure_notes(self) -> str:
        return "".join(f"; note that {failure}" for failure in self.failures)

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, TaoWarning, stacklevel=2)

    def _register(self, plugin: object, key: str) -> None:
        if self.manager.has_plugin(key) or self.manager.is_registered(plugin):
            raise InputError(f"the plugin {key} is registered already")
        try:
            self.manager.register(plugin, key)
            self.manager.check_pending()
        except Exception:
            self.manager.unregister(plugin, key)
            raise
        for kind in (*Kind, None):
            caller = getattr(self.manager.hook, kind.value if kind else "taofw_recommend")
            for hook in (hook for hook in caller.get_hookimpls() if hook.plugin is plugin):
                if kind is None:
                    isolate(hook, _require_offers, functools.partial(_no_advice, key))
                else:
                    report = functools.partial(self._broken.__setitem__, key)
                    isolate(hook, functools.partial(self._take, kind, hook), report)

    def _take(self, kind: Kind, hook: pluggy.HookImpl, results: list[Any]) -> None:
        package, known = hook.plugin_name.partition(":")[0], list(self._offered)
        for name, target in _parts(kind, results):
            if not ((hook.wrapper or hook.hookwrapper) and _pop(known, kind, name, target)):
                self._offered.append(
                    Entry(kind, name, package, target, hook.tryfirst - hook.trylast)
                )

    def _collect(self, newcomer: str | None = None) -> None:
        """Refill the table. A plugin that fails is dropped; the `newcomer`'s error is raised."""
        self._offered.clear()
        entries: dict[Kind, dict[str, list[Entry]]] = {kind: {} for kind in Kind}
        for kind in Kind:
            for name, target in _parts(kind, getattr(self.manager.hook, kind.value)()):
                entry = _pop(self._offered, kind, name, target)
                entries[kind].setdefault(name, []).append(entry or Entry(kind, name, "?", target))
        if self._broken:
            key = newcomer if newcomer in self._broken else next(iter(self._broken))
            error = self._broken[key]
            self._broken.clear()
            self.manager.unregister(name=key)
            self._collect(newcomer)
            if key == newcomer:
                raise error
            return self._fail(key, error)
        before, self._entries = self._entries, entries
        for kind, named in entries.items():
            for name, rivals in named.items():
                rivals.reverse()  # Pluggy calls the latest plugin first.
                rivals.sort(key=lambda entry: -entry.precedence)
                if _clashes(rivals) and len(rivals) > len(before[kind].get(name, ())):
                    warnings.warn(_clash(rivals), TaoWarning, stacklevel=4)

    def _fail(self, key: str, error: Exception) -> None:
        name = " of ".join(reversed(key.split(":", 1)))
        self.failures.append(f"the plugin {name} failed: {error!r}")
        warnings.warn(self.failures[-1], TaoWarning, stacklevel=2)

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


def _parts(kind: Kind, results: Any) -> list[tuple[str, object]]:
    tables = [results] if isinstance(results, Mapping) else results
    return [(kind.canonical(name), part) for table in tables for name, part in table.items()]


def _pop(entries: list[Entry], kind: Kind, name: str, target: object) -> Entry | None:
    same = (e for e in entries if e.target == target and (e.kind, e.name) == (kind, name))
    if entry := next(same, None):
        entries.remove(entry)
    return entry


def _require_offers(offers: list[Any]) -> None:
    for offer in filter(None, offers):
        if not isinstance(offer, hookspecs.Recommendation):
            raise TypeError(f"{offer!r} is no Recommendation")


def _no_advice(key: str, error: Exception) -> None:
    message = f"the plugin {key} failed to recommend a method: {error!r}"
    warnings.warn(message, TaoWarning, stacklevel=2)


def _clashes(rivals: list[Entry]) -> bool:
    return len(rivals) > 1 and rivals[0].precedence == rivals[1].precedence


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
