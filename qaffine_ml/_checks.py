"""Checks on arguments. Each error names the argument, what it got and what to do."""

import cmath
from collections.abc import Collection
from numbers import Integral

from torch import Tensor

from qaffine_ml._torch_private import unwrapped


def check_choice(name: str, value: object, choices: Collection[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")


def check_count(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, Integral)):
        raise TypeError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    return int(value)


def is_finite(tensor: Tensor) -> bool:
    # Looking through the wrappers of torch.func lets this run under vmap; nothing is computed
    # from the result. One sum is the fast path, and can only raise a false alarm.
    plain = unwrapped(tensor).detach()
    return plain.is_meta or cmath.isfinite(plain.sum().item()) or bool(plain.isfinite().all())


def check_finite(name: str, tensor: Tensor) -> None:
    if not is_finite(tensor):
        raise ValueError(
            f"{name} must be finite, but it holds NaN or inf. Clean the data, or lower the "
            "learning rate if training has diverged."
        )
