"""Where the seeds of simulated shots come from."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch


class SeedStream:
    """A new seed for each call: from a stream of its own, or without `seed` from torch's.

    Ranks and `DataLoader` workers start as copies of each other, yet get different seeds.
    """

    def __init__(self, seed: int | None, state: Mapping[str, Any] | None = None) -> None:
        self._own = None if seed is None else np.random.default_rng(seed)
        if self._own is not None and state is not None:
            self._own.bit_generator.state = state

    @property
    def state(self) -> Mapping[str, Any] | None:
        """How far its own stream has come, as plain data."""
        return None if self._own is None else self._own.bit_generator.state

    @property
    def follows_torch(self) -> bool:
        return self._own is None

    def branch(self) -> "SeedStream":
        """An independent stream that follows from this one."""
        return SeedStream(None if self._own is None else int(self._own.integers(2**62)))

    def __call__(self) -> int:
        if self._own is None:
            drawn = int(torch.randint(2**62, (), device="cpu"))
        else:
            drawn = int(self._own.integers(2**62))
        return _mixed([drawn, *process_marks()])


def process_marks() -> list[int]:
    """The numbers that tell this process from its copies: its rank, and its worker's seed."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    marks = [torch.distributed.get_rank() if distributed else 0]
    if (worker := torch.utils.data.get_worker_info()) is not None:
        marks.append(worker.seed)  # It differs between workers and between epochs.
    return marks


def seeds_of_job(seed: int | None, first: int) -> Callable[[], int | None]:
    """The seeds of one job, from the seed of its batch and the index of its first circuit."""
    calls = itertools.count()

    def draw() -> int | None:
        call = next(calls)
        return seed if seed is None or first == call == 0 else _mixed([seed, first, call])

    return draw


def _mixed(entropy: list[int]) -> int:
    return int(np.random.SeedSequence(entropy).generate_state(1)[0] >> 1)
