"""Work described apart from sending it, so that it can be gathered and priced."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class Batch(Generic[T]):
    """Items that go out together, and the function that reads their replies, one for each.

    A backend takes batches of experiments. A device turns those into a batch of its own circuits.

    Attributes:
        items: The experiments or circuits.
        read: Makes the result from their replies.
        at_shots: Makes the same batch for another number of shots a circuit. If a device returns
            other shots than were asked for, that batch reads the replies. A batch without error
            bars does not need it.
    """

    items: Sequence[Any]
    read: Callable[[Sequence[Any]], T]
    at_shots: "Callable[[int], Batch[T]] | None" = None

    def then(self, function: Callable[[T], U]) -> "Batch[U]":
        return Batch(self.items, lambda replies: function(self.read(replies)))


def gather(batches: Sequence[Batch[Any]]) -> Batch[list[Any]]:
    """Several batches as one."""

    def read(replies: Sequence[Any]) -> list[Any]:
        rest = iter(replies)
        return [batch.read(list(islice(rest, len(batch.items)))) for batch in batches]

    return Batch([item for batch in batches for item in batch.items], read)


def single(item: Any) -> Batch[Any]:
    """One item, whose reply is the result."""
    return Batch([item], lambda replies: replies[0])
