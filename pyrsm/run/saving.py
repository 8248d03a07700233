"""A search's state as text for the journal, and back. Reading builds only the classes that are marked `savable`."""

import base64
import dataclasses
import json
import zlib
from typing import Any, TypeVar

import numpy as np

C = TypeVar("C", bound=type)
MOST_BYTES = 2**30  # of one state
KINDS = {"f": float, "i": np.intp, "b": bool}

_classes: dict[str, type] = {}


def savable(cls: C) -> C:
    """For a dataclass or a named tuple, whose fields hold numbers, text, arrays, sequences or other such classes."""
    _classes[cls.__name__] = cls
    return cls


def as_text(item: Any) -> str:
    return base64.b64encode(zlib.compress(json.dumps(_encoded(item)).encode(), 1)).decode()


def from_text(text: Any) -> Any:
    """None if the text is damaged, or is of classes that have changed since."""
    try:
        reader = zlib.decompressobj()
        content = reader.decompress(base64.b64decode(text), MOST_BYTES)
        return json.loads(content, object_hook=_decoded) if reader.eof else None
    except (LookupError, RecursionError, TypeError, ValueError, zlib.error):
        return None


def _encoded(item: Any) -> Any:
    if isinstance(item, np.ndarray):
        return {"array": [item.dtype.kind, item.shape, item.ravel().tolist()]}
    if _classes.get(name := type(item).__name__) is type(item):
        return {name: [_names(type(item)), [_encoded(getattr(item, field)) for field in _names(type(item))]]}
    if isinstance(item, list | tuple):
        entries = list(map(_encoded, item))
        return entries if isinstance(item, list) else {"tuple": entries}
    return item.item() if isinstance(item, np.generic) else item


def _decoded(record: dict[str, Any]) -> Any:
    ((name, content),) = record.items()
    if name == "array":
        kind, shape, entries = content
        return np.array(entries, KINDS[kind]).reshape(shape)
    if name == "tuple":
        return tuple(content)
    return _classes[name](**dict(zip(*content, strict=True)))


def _names(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else list(cls._fields)
