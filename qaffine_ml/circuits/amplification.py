"""Amplitude amplification of a whole circuit."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from qaffine_ml._tensors import norm
from qaffine_ml.circuits.builder import build
from qaffine_ml.circuits.circuit import Circuit, Stage, undone
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.rounds import Rounds
from qaffine_ml.synthesis.logic import phase_estimate, phase_on

AMPLIFICATIONS = (None, "final", "interleaved", "fixed-point")


@dataclass(frozen=True)
class Final:
    """Amplification after the last step, for one row.

    Attributes:
        length: The estimate of ‖y‖ that the rounds are fitted to.
        bound: If given, a lower bound on ‖y‖, and the rounds are those of fixed-point search.
    """

    length: float
    bound: float | None = None

    def circuit(self, problem: Problem, probe: Tensor | None) -> Circuit:
        plain, rounds = build(problem, probe=probe), self._rounds(problem, probe)
        scale = plain.scale / abs(rounds.factor(rounds.amplitude))
        return replace(plain, rounds=rounds, scale=scale)

    def closed_form(self, problem: Problem, probe: Tensor | None) -> tuple[Tensor, float]:
        """The y that `circuit` holds and its true scale, which is off if `length` was wrong."""
        y = problem.output()
        amplitude, scale = _amplitude(float(norm(y)), problem, probe)
        return y, scale / abs(self._rounds(problem, probe).factor(amplitude))

    def _rounds(self, problem: Problem, probe: Tensor | None) -> Rounds:
        amplitude, _ = _amplitude(self.length, problem, probe)
        if self.bound is None:
            return Rounds.matched(amplitude, len(problem.steps))
        bound, _ = _amplitude(self.bound, problem, probe)
        return Rounds.fixed_point(bound, amplitude, len(problem.steps))


def _amplitude(length: float, problem: Problem, probe: Tensor | None) -> tuple[float, float]:
    """The amplitude of the good states and the scale before amplifying, if ‖y‖ is `length`."""
    scale = float(problem.scale())
    if probe is None:
        return min(1, length / scale), scale
    reference = float(norm(probe))
    total = math.hypot(scale, reference)
    return min(1, math.hypot(length, reference) / total), math.sqrt(2) * total


def amplified(
    stages: list[Stage], rounds: Rounds, flags: Sequence[int], code: int, wires: range
) -> list[Stage]:
    """The stages, the rounds of amplification, and a last phase that undoes that of the rounds.

    The stages start where `flags` read `code` and all other wires 0. They succeed where `flags`
    read `code` again.
    """
    if not rounds.phases:
        return stages
    others = [wire for wire in wires if wire not in flags]
    backwards = undone(stages)
    marks, reflections = {}, {}
    result = list(stages)
    for mark, reflect in rounds.phases:
        if mark not in marks:
            marks[mark] = _phase_stage("mark", flags, code, mark, others)
        if reflect not in reflections:
            start = code << len(others)
            reflections[reflect] = _phase_stage("reflect", [*flags, *others], start, reflect, [])
        result += [marks[mark], *backwards, reflections[reflect], *stages]
    phase = -cmath.phase(rounds.factor(rounds.amplitude))
    return [*result, _phase_stage("phase", flags, code, phase, others)]


def _phase_stage(
    label: str, wires: Sequence[int], code: int, phase: float, idle: Sequence[int]
) -> Stage:
    make = partial(phase_on, wires, code, phase, idle)
    return Stage(label, sorted(wires), make, size=phase_estimate(len(wires)))


def check_nonzero(length: float, scale: float) -> None:
    """Refuse to amplify a result whose norm is zero, to the rounding of this scale."""
    if not length > 1e-13 * scale:
        raise ValueError(
            f"There is nothing to amplify: the result is zero to rounding (‖y‖ = {length:.3g} "
            f"with a scale of {scale:.3g}). Use amplification=None for this input."
        )
