"""Keys for circuits, and results as bytes. Both are part of the journal's format."""

import hashlib
import json
import zlib
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np

# Angles that two runs compute differ in their last bits, if the sums were taken in another order.
_DECIMALS = 9


def key_of(description: Any) -> str:
    """The hash of strings, numbers and arrays in any lists and dicts."""
    return hashlib.sha256("".join(_words(description)).encode()).hexdigest()


def _words(value: Any) -> Iterator[str]:
    if value is None or isinstance(value, str):
        yield f"{json.dumps(value)},"
    elif isinstance(value, Integral):
        yield f"{int(value)},"
    elif isinstance(value, float):
        yield f"{round(float(value), _DECIMALS) + 0.0:.{_DECIMALS}f},"  # The sum turns −0 into 0.
    elif isinstance(value, complex):
        yield from _words([value.real, value.imag])
    elif isinstance(value, Mapping):
        yield from _words([(str(name), value[name]) for name in sorted(value, key=str)])
    elif isinstance(value, list | tuple):
        yield "["
        for item in value:
            yield from _words(item)
        yield "],"
    elif hasattr(value, "tolist"):
        yield from _words(value.tolist())
    else:
        raise TypeError(f"journal= cannot identify a circuit that holds a {type(value).__name__}.")


def encode(result: Any) -> bytes | None:
    """`None` for what is missing, empty or not finite: a later run should not fail on it again."""
    try:
        return zlib.compress(json.dumps(_plain(result), allow_nan=False).encode())
    except (TypeError, ValueError):
        return None


def decode(stored: bytes) -> Any:
    return _restored(json.loads(zlib.decompress(stored)))


def _plain(result: Any) -> dict[str, Any]:
    plain: dict[str, Any]
    if isinstance(result, Mapping):
        plain = {"counts": {str(bits): np.asarray(n).item() for bits, n in result.items()}}
        size = len(result)
    elif isinstance(result, list | tuple):
        plain, size = {"tuple": list(map(_plain, result))}, len(result)
    else:
        array = np.asarray(result)
        plain = {"array": array.tolist(), "dtype": array.dtype.name}
        size = array.size if array.dtype.kind in "biuf" else 0
    if not size:
        raise ValueError("no result")
    return plain


def _restored(plain: dict[str, Any]) -> Any:
    if "counts" in plain:
        return plain["counts"]
    if "tuple" in plain:
        return tuple(map(_restored, plain["tuple"]))
    return np.array(plain["array"], dtype=plain["dtype"])
