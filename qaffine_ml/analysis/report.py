"""What `Resources` and `Plan` share: the check of a wanted figure, and the printing of a table."""

import math
from collections.abc import Sequence
from numbers import Real


def check_positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number; got {value!r}.")
    return float(value)


def figure(value: float | None) -> str:
    """A count in full, any other number to three digits or its whole part, and a dash for none."""
    if value is None:
        return "–"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"


def table(lines: Sequence[Sequence[str]]) -> str:
    """The cells in columns, with the first column flush left and the others flush right."""
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([line[0].ljust(first), *map(str.rjust, line[1:], others)]) for line in lines
    )
