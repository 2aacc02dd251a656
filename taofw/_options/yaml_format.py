"""Options in YAML or JSON, as PETSc reads them: each level of nesting adds to the name."""

import importlib
import re
from collections.abc import Iterator
from typing import Any

from taofw._errors import InputError

Entry = tuple[str, object, str]
"""An option's name, its value, and where it was written."""

_SUFFIXES = (".yaml", ".yml", ".json")
_OPENING = re.compile(r"%YAML |---[ \t]*(?:$|[#{])", re.MULTILINE)


def recognizes(name: str, text: str) -> bool:
    return name.lower().endswith(_SUFFIXES) or _OPENING.match(text) is not None


def entries(text: str, origin: str) -> list[Entry]:
    """The options in `text`. Values stay text, so that they mean what they do in PETSc."""
    try:
        yaml = importlib.import_module("yaml")
    except ImportError:
        raise InputError(
            f"{origin}: reading YAML or JSON needs PyYAML: pip install pyyaml"
        ) from None
    if text.lstrip().startswith("{"):  # JSON allows tabs where PyYAML does not.
        text = text.replace("\t", " ")
    try:
        documents = yaml.compose_all(text, yaml.BaseLoader)
        return [entry for root in documents if root.value for entry in _flatten(root, "", origin)]
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{origin}, line {mark.line + 1}" if mark else origin
        raise InputError(f"{where}: is not YAML: {getattr(error, 'problem', error)}") from None
    except RecursionError:
        raise InputError(f"{origin}: an anchor refers to itself") from None


def _flatten(mapping: Any, prefix: str, origin: str) -> Iterator[Entry]:
    for key, node in _pairs(mapping, origin):
        name, where = prefix + key.value, _place(key, origin)
        if key.value == "<<":  # YAML's merge of other mappings into this one.
            for merged in node.value if node.id == "sequence" else [node]:
                yield from _flatten(merged, prefix, origin)
        elif key.value.startswith("$$"):  # PETSc's key for anchors and for other files.
            if node.tag.endswith("!include"):
                yield "prefix_push", prefix, where
                yield "options_file_yaml", node.value, where
                yield "prefix_pop", True, where
        elif node.id == "mapping":
            yield from _flatten(node, f"{name}_", origin)
        elif node.id == "scalar":
            yield name, node.value or True, where
        else:
            words = []
            for item in node.value:
                if item.id == "scalar":
                    words.append(item.value)
                else:  # A word of the list, with options of its own.
                    words += [word.value for word, _ in _pairs(item, origin)]
                    yield from _flatten(item, f"{name}_", origin)
            listed = ",".join(word for word in words if word and not word.startswith("$$"))
            yield name, listed or True, where


def _pairs(node: Any, origin: str) -> Any:
    if node.id != "mapping" or any(key.id != "scalar" for key, _ in node.value):
        raise InputError(f"{_place(node, origin)}: options in YAML are written name: value")
    return node.value


def _place(node: Any, origin: str) -> str:
    return f"{origin}, line {node.start_mark.line + 1}"
