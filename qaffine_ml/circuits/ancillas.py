"""The ancillas of the block encodings, and the counter that lets all steps share them.

Each block can have ancillas of its own. Or all can use the same ones, if a counter advances
whenever one of them reads 1 after a block: the counter then ends at 0 only on the path where
every block succeeded. This is the compression gadget of Low and Wiebe, arXiv:1805.00675.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import pennylane as qml
from pennylane.operation import Operator

from qaffine_ml.blocks.block import Block
from qaffine_ml.circuits.circuit import Stage


@dataclass(frozen=True)
class Ancillas:
    """The ancillas of some blocks: shared or not, whichever needs fewer wires.

    Attributes:
        blocks: The ancillas of each block.
        counter: The wires of the counter. It has none unless the blocks share their ancillas.
        stop: The first wire after them all.
    """

    blocks: list[range]
    counter: range
    stop: int

    @classmethod
    def after(cls, start: int, blocks: Sequence[Block]) -> "Ancillas":
        """Lay out the ancillas of these blocks from the wire `start` on."""
        widths = [block.ancillas for block in blocks]
        total, widest = sum(widths), max(widths, default=0)
        counter = range(start, start + total.bit_length())
        if widest + len(counter) < total:
            shared = [range(counter.stop, counter.stop + width) for width in widths]
            return cls(shared, counter, counter.stop + widest)
        edges = itertools.accumulate(widths, initial=start)
        return cls([range(*pair) for pair in itertools.pairwise(edges)], range(0), start + total)

    def count(self, step: int) -> list[Stage]:
        """The stages that count a failure of block `step`. The last block needs none."""
        if not self.counter or step + 1 == len(self.blocks):
            return []
        return [self._ticks[wire] for wire in self.blocks[step]]

    @functools.cached_property
    def _ticks(self) -> dict[int, Stage]:
        counter = self.counter
        return {
            wire: Stage("count", [*counter, wire], functools.partial(_advance, counter, wire))
            for wire in range(counter.stop, self.stop)
        }


def _advance(counter: range, control: int) -> list[Operator]:
    """One tick of a linear-feedback shift register, which first returns after 2ᵐ − 1 ticks.

    Unlike an adder it takes O(m) gates and no work qubit. Unlike a counter of phases it is a
    permutation, so a failed path leaves not even a rounding error on the good one.
    """
    lowest = counter[-1]
    shift = [qml.CSWAP([control, *pair]) for pair in itertools.pairwise(counter)]
    feedback = [qml.Toffoli([control, lowest, counter[-1 - tap]]) for tap in _taps(len(counter))]
    return [qml.X(lowest), *shift, *feedback, qml.X(lowest)]


@functools.cache
def _taps(size: int) -> tuple[int, ...]:
    """The middle exponents of a shortest primitive polynomial of this degree."""

    def period(taps: tuple[int, ...]) -> int:
        polynomial = sum(1 << tap for tap in (0, *taps, size))
        state, ticks = 2, 1
        while state != 1:
            state = (state << 1) ^ (polynomial if state >> (size - 1) else 0)
            ticks += 1
        return ticks

    candidates = (c for n in (1, 3, 5) for c in itertools.combinations(range(1, size), n))
    return next(taps for taps in candidates if period(taps) == 2**size - 1)
