"""attrs records as JSON and a list of arrays, and back, to the bit and without pickle.

No class is named in the data. A stored record fills the record that the method has just
built, or else a new one of the class that the field's annotation names. Older files open through
a field's `former_name`, in its metadata, and a class's `retired_fields`.
"""

import collections
import enum
import typing
from typing import Any

import attrs
import numpy as np

from taofw._errors import TaoError

Array = np.ndarray[Any, Any]


def encode(value: Any, arrays: list[Array], path: str) -> Any:
    """The JSON form of `value`; its arrays are appended to `arrays`."""
    if isinstance(value, enum.Enum):
        return {"member": value.name}
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return {"float": value.hex()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list | tuple | collections.deque):
        items = [encode(item, arrays, f"{path}[{i}]") for i, item in enumerate(value)]
        return {"tuple" if isinstance(value, tuple) else "list": items}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"table": {key: encode(value[key], arrays, f"{path}[{key!r}]") for key in value}}
    if attrs.has(type(value)):
        fields = attrs.asdict(value, recurse=False)
        return {"record": {key: encode(fields[key], arrays, f"{path}.{key}") for key in fields}}
    raise TaoError(
        f"a checkpoint cannot hold {path}, a {type(value).__name__}: a state is made of arrays, "
        "numbers, text, None, and lists or attrs records of those"
    )


def decode(
    stored: Any, arrays: list[Array], fresh: Any, hint: Any = None, *, in_place: bool = False
) -> Any:
    """The value that `stored` describes. `in_place` refills the arrays of `fresh`."""
    if not isinstance(stored, dict):
        return stored
    [(kind, content)] = stored.items()
    if kind == "float":
        return float.fromhex(content)
    if kind == "array":
        array = arrays[content]
        if in_place and isinstance(fresh, np.ndarray) and _alike(fresh, array):
            np.copyto(fresh, array)
            return fresh
        return array
    if kind == "member":
        return _class_of(fresh, hint, lambda cls: issubclass(cls, enum.Enum))[content]
    if kind == "table":
        known = fresh if isinstance(fresh, dict) else {}
        return {key: decode(content[key], arrays, known.get(key), hint) for key in content}
    if kind == "record":
        return _decode_record(content, arrays, fresh, hint, in_place)
    known = dict(enumerate(fresh)) if isinstance(fresh, list | tuple | collections.deque) else {}
    items = [decode(item, arrays, known.get(i), hint) for i, item in enumerate(content)]
    if isinstance(fresh, collections.deque):
        return collections.deque(items, fresh.maxlen)
    return tuple(items) if kind == "tuple" else items


def shapes(value: Any, path: str = "") -> dict[str, list[int]]:
    """The shapes of the arrays in a record and the records within it, by path."""
    if isinstance(value, np.ndarray):
        return {path: list(value.shape)}
    found: dict[str, list[int]] = {}
    if attrs.has(type(value)):
        for name, item in attrs.asdict(value, recurse=False).items():
            found |= shapes(item, f"{path}.{name}")
    return found


def _decode_record(
    content: dict[str, Any], arrays: list[Array], fresh: Any, hint: Any, in_place: bool
) -> Any:
    cls = _class_of(fresh, hint, attrs.has)
    record = fresh if isinstance(fresh, cls) else object.__new__(cls)
    fields = {field.metadata.get("former_name"): field for field in attrs.fields(cls)}
    fields |= attrs.fields_dict(cls).items()
    for key, stored in content.items():
        if key in getattr(cls, "retired_fields", ()):
            continue
        name, annotation = fields[key].name, fields[key].type
        if isinstance(annotation, str):
            annotation = typing.get_type_hints(cls)[name]
        value = decode(stored, arrays, getattr(record, name, None), annotation, in_place=in_place)
        object.__setattr__(record, name, value)
    return record


def _class_of(fresh: Any, hint: Any, suits: Any) -> Any:
    pending = [hint, type(fresh)]
    while pending:
        candidate = pending.pop()
        if isinstance(candidate, type) and suits(candidate):
            return candidate
        pending += typing.get_args(candidate)
    raise KeyError(hint)


def _alike(fresh: Array, stored: Array) -> bool:
    return (fresh.shape, fresh.dtype, fresh.flags.writeable) == (stored.shape, stored.dtype, True)
