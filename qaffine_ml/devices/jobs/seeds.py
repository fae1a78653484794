"""Where the seeds of simulated shots come from."""

import itertools
from collections.abc import Callable

import numpy as np
import torch


class SeedStream:
    """A new seed for each call: from a stream of its own, or without `seed` from torch's.

    Ranks and `DataLoader` workers start as copies of each other, yet get different seeds.
    """

    def __init__(self, seed: int | None) -> None:
        self._own = None if seed is None else np.random.default_rng(seed)

    @property
    def follows_torch(self) -> bool:
        return self._own is None

    def __call__(self) -> int:
        if self._own is None:
            drawn = int(torch.randint(2**62, (), device="cpu"))
        else:
            drawn = int(self._own.integers(2**62))
        return _mixed([drawn, *process()])


def process() -> list[int]:
    """What tells this process from its copies."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    marks = [torch.distributed.get_rank() if distributed else 0]
    if (worker := torch.utils.data.get_worker_info()) is not None:
        marks.append(worker.seed)  # It differs between workers and between epochs.
    return marks


def seeds_of_job(seed: int | None, place: int) -> Callable[[], int | None]:
    """From the one seed of a batch, those of the job that starts at this place in it."""
    turns = itertools.count()

    def draw() -> int | None:
        turn = next(turns)
        return seed if seed is None or place == turn == 0 else _mixed([seed, place, turn])

    return draw


def _mixed(entropy: list[int]) -> int:
    return int(np.random.SeedSequence(entropy).generate_state(1)[0] >> 1)
