"""One-qubit unitaries, one for each row of a stack, and the pulses that make them."""

import math
from typing import NamedTuple

import numpy as np

# Far above the rounding of a few products, and far below anything that a chip can resolve.
_CLOSE = 1e-10


class Turn(NamedTuple):
    """The matrix [[a, −b̄], [b, ā]]. Each entry is a number, or an array with one for each row."""

    a: np.ndarray
    b: np.ndarray

    def then(self, later: "Turn") -> "Turn":
        return Turn(
            later.a * self.a - later.b.conjugate() * self.b,
            later.b * self.a + later.a.conjugate() * self.b,
        )

    def euler_angles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The angles of RZ, RY and RZ, in the order that they act.

        The middle one takes the signs where that leaves the outer two the same for all rows.
        """
        (cosine, phase_a), (sine, phase_b) = _polar(self.a), _polar(self.b)
        return -phase_a - phase_b, 2 * np.arctan2(sine, cosine), phase_b - phase_a


class Pulse(NamedTuple):
    """`sx`, `x`, or `rz` with its angle: a number if all rows share it, or else an array."""

    name: str
    angles: float | np.ndarray | None = None


def rotation(name: str, angles: float | np.ndarray) -> Turn:
    """RX, RY or RZ."""
    cosine, sine = np.cos(angles / 2), np.sin(angles / 2)
    if name == "RZ":
        return Turn(cosine - 1j * sine, 0 * sine)
    return Turn(cosine, {"RX": -1j, "RY": 1}[name] * sine)


IDENTITY = rotation("RZ", 0.0)
HADAMARD = rotation("RZ", math.pi).then(rotation("RY", math.pi / 2))


def pulses(turn: Turn) -> list[Pulse]:
    """The fewest `sx` and `x` that serve every row. An `rz` is free: it only moves a frame."""
    phase_a, phase_b = np.angle(turn.a), np.angle(turn.b)
    if _is_zero(turn.b):
        return _rz(-2 * phase_a)
    if _is_zero(turn.a):
        return [Pulse("x"), *_rz(2 * phase_b + math.pi)]
    if _is_zero(abs(turn.a) - abs(turn.b)):
        first, last = -phase_a - phase_b, phase_b - phase_a
        return [*_rz(first - math.pi / 2), Pulse("sx"), *_rz(last + math.pi / 2)]
    first, middle, last = turn.euler_angles()
    return [*_rz(first), Pulse("sx"), *_rz(middle + math.pi), Pulse("sx"), *_rz(last + math.pi)]


def _rz(angles: np.ndarray) -> list[Pulse]:
    first = float(np.ravel(angles)[0])
    if not _is_zero(np.sin((angles - first) / 2)):
        return [Pulse("rz", angles)]
    return [] if _is_zero(np.sin(first / 2)) else [Pulse("rz", first)]


def _polar(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Moduli and phases; or, for numbers on one line through zero, signed moduli and one phase."""
    phase = np.angle(np.sum(numbers**2)) / 2
    turned = numbers * np.exp(-1j * phase)
    if _is_zero(turned.imag):
        return turned.real, phase
    return abs(numbers), np.angle(numbers)


def _is_zero(values: np.ndarray) -> bool:
    return bool(abs(values).max() < _CLOSE)
