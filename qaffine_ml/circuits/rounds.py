"""The rounds of amplitude amplification: their phases, and what they do to an amplitude.

A round multiplies the good states by exp(iφ), undoes the circuit, multiplies its initial state
by exp(iφ′), and runs the circuit again. With φ = φ′ = π it is the Grover iterate.
"""

import cmath
import math
from dataclasses import dataclass

from qaffine_ml._limits import check_limit

# The success probability at which amplification stops.
TARGET = 0.99


@dataclass(frozen=True)
class Rounds:
    """The phases (φ, φ′) of each round, and the amplitude that they were chosen for."""

    phases: tuple[tuple[float, float], ...]
    amplitude: float

    @classmethod
    def matched(cls, amplitude: float, calls: int) -> "Rounds":
        """The fewest rounds, slowed so that the amplitude ends at 1 (Long, quant-ph/0106071).

        `calls` counts the step calls of the circuit, to refuse what is out of reach.
        """
        if amplitude**2 >= TARGET:
            return cls((), amplitude)
        count = math.ceil(math.pi / (4 * math.asin(amplitude)) - 0.5)
        _check(count, calls)
        phase = 2 * math.asin(min(1, math.sin(math.pi / (4 * count + 2)) / amplitude))
        return cls(((phase, phase),) * count, amplitude)

    @classmethod
    def fixed_point(cls, bound: float, amplitude: float, calls: int) -> "Rounds":
        """Rounds that reach the target from any amplitude of at least `bound`.

        This is the search of Yoder, Low and Chuang, arXiv:1409.3305.
        """
        if bound**2 >= TARGET:
            return cls((), amplitude)
        reach = math.acosh(math.sqrt(2 / (1 - TARGET)))
        count = math.ceil((reach / math.atanh(bound) - 1) / 2)
        _check(count, calls)
        length = 2 * count + 1
        width = math.tanh(reach / length)
        angles = [
            -2 * math.atan2(1, math.tan(2 * math.pi * j / length) * width)
            for j in range(1, count + 1)
        ]
        return cls(tuple(zip(reversed(angles), angles, strict=True)), amplitude)

    def factor(self, amplitude: float) -> complex:
        """What the rounds multiply the good states by, if those have this amplitude."""
        good = bad = 1 + 0j
        for mark, reflect in self.phases:
            good *= cmath.exp(1j * mark)
            kick = (cmath.exp(1j * reflect) - 1) * (bad + amplitude**2 * (good - bad))
            good, bad = good + kick, bad + kick
        return good


def _check(count: int, calls: int) -> None:
    check_limit("step_calls", (2 * count + 1) * calls, "Amplifying this circuit")
