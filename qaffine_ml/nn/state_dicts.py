"""What a `state_dict` says about the matrix that its parameters belong to.

The coefficients of a stencil and those of a Pauli sum look alike. So in checkpoint format 2, a
layer whose parameters do not settle its matrix adds one entry, `STRUCTURE`. It is JSON text with
one number for each byte, which keeps the checkpoint plain tensors. They are floating-point numbers,
so that code which averages whole checkpoints still works. Format 1 lacks the entry.
"""

import json
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from qaffine_ml.nn.parameters import SIGNATURES, Family

STRUCTURE = "encoding_structure"
_FORMAT = 2


def structure_entry(family: Family) -> Tensor:
    """The value of `STRUCTURE` for a layer of this family."""
    text = json.dumps({"format": _FORMAT, **family.structure()}, sort_keys=True)
    return torch.tensor(list(text.encode()), dtype=torch.float32, device="cpu")


def check_belongs(
    state: Mapping[str, Any], prefix: str, family: Family, names: Sequence[str]
) -> None:
    """Refuse the entries under `prefix` unless they fit a layer with these parameter names."""
    for encoding, name in SIGNATURES.items():
        if prefix + name in state and name not in names:
            raise RuntimeError(
                f"The checkpoint's {prefix + name!r} is from a layer with encoding={encoding!r}, "
                f"but this layer has encoding={family.name!r}. Make the layer with the encoding "
                "that it was saved with."
            )
    key = prefix + STRUCTURE
    if key in state and not state[key].is_meta:
        _check_structure(key, _decoded(key, state[key]), family.structure())


def without_zero_imaginary_part(key: str, saved: Any, parameter: Tensor) -> Any:
    """The value to load into a parameter. Torch alone would drop an imaginary part."""
    if not isinstance(saved, Tensor) or not saved.is_complex() or parameter.is_complex():
        return saved
    if saved.imag.any():
        raise RuntimeError(
            f"The checkpoint's {key!r} has imaginary parts, but this layer is real. Make the "
            f"layer with dtype={saved.dtype}."
        )
    return saved.real


def _decoded(key: str, entry: Tensor) -> dict[str, Any]:
    try:
        structure = json.loads(bytes(entry.real.float().round().long().tolist()))
        format_ = structure.pop("format")
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise RuntimeError(
            f"The checkpoint's {key!r} should describe an encoding, but its numbers have been "
            "changed. Delete that entry to load the parameters without this check."
        ) from error
    if format_ > _FORMAT:
        raise RuntimeError(f"The checkpoint has format {format_}. Upgrade qaffine_ml to load it.")
    return structure


def _check_structure(key: str, saved: dict[str, Any], own: dict[str, Any]) -> None:
    if saved == own:
        return
    field = next(name for name in ("kind", *own, *saved) if saved.get(name) != own.get(name))
    raise RuntimeError(
        f"The checkpoint belongs to another matrix: its encoding has {field}="
        f"{reprlib.repr(saved.get(field))}, but this layer's has {reprlib.repr(own.get(field))}. "
        "Make the layer with the encoding that it was saved with. To use its numbers in this "
        f"matrix on purpose, delete the entry {key!r} first."
    )
