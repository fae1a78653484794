"""A ceiling on what a model may spend."""

from dataclasses import dataclass

from qaffine_ml._checks import check_count


@dataclass(frozen=True)
class Bill:
    """What a device takes."""

    circuits: int = 0
    shots: int = 0
    jobs: int = 0

    def __add__(self, other: "Bill") -> "Bill":
        return Bill(
            self.circuits + other.circuits, self.shots + other.shots, self.jobs + other.jobs
        )


class BudgetExceededError(RuntimeError):
    """A call was refused because its `Budget` could not pay for it. Nothing was sent."""


class Budget:
    """An allowance of circuits and shots, shared by every layer that it is given to.

    A batch that it cannot pay for in full is refused. A job is charged when it is sent, whether or
    not the device then fails. Without arguments it refuses nothing, and is a meter.

    Args:
        circuits: How many circuits may be sent in all, or `None` for any number.
        shots: The same for shots.

    Attributes:
        circuits_spent: The circuits sent so far.
        shots_spent: The shots sent so far.
        jobs_spent: The jobs that carried them.
    """

    def __init__(self, *, circuits: int | None = None, shots: int | None = None) -> None:
        self.circuits = None if circuits is None else check_count("circuits", circuits, 0)
        self.shots = None if shots is None else check_count("shots", shots, 0)
        self.circuits_spent = 0
        self.shots_spent = 0
        self.jobs_spent = 0

    def __repr__(self) -> str:
        return (
            f"Budget(circuits={self.circuits}, shots={self.shots}; "
            f"spent {self.circuits_spent} circuits and {self.shots_spent} shots "
            f"in {self.jobs_spent} jobs)"
        )


def check(budget: Budget, bill: Bill) -> None:
    """Refuse a bill that the budget cannot pay."""
    for unit, needed, spent, allowed in (
        ("circuits", bill.circuits, budget.circuits_spent, budget.circuits),
        ("shots", bill.shots, budget.shots_spent, budget.shots),
    ):
        if allowed is not None and spent + needed > allowed:
            raise BudgetExceededError(
                f"This call needs {needed:,} {unit}, but {allowed - spent:,} of the budget's "
                f"{allowed:,} are left. Nothing was sent. Raise budget.{unit}, or use a "
                "smaller batch."
            )


def charge(budget: Budget, bill: Bill) -> None:
    check(budget, bill)
    budget.circuits_spent += bill.circuits
    budget.shots_spent += bill.shots
    budget.jobs_spent += bill.jobs
