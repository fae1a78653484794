"""A Qiskit backend, with the settings that came with it."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Connection(NamedTuple):
    """What was found in the `backend` and the `sampler_options` that a user gave.

    Attributes:
        backend: The `BackendV2`.
        sampler_options: Dicts or objects of options for IBM's sampler. A later one wins.
        session: The IBM `Session` or `Batch` in which jobs run, if any.
        remote: The `qiskit.remote` device that held the backend, if any.
        layout: The qubits on which the user wants the wires to start, if any.
        routing_seed: The seed for routing.
    """

    backend: Any
    sampler_options: Sequence[Any]
    session: Any = None
    remote: Any = None
    layout: Sequence[int] | None = None
    routing_seed: int = 0
