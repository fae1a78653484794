"""Make PennyLane operators without adding them to a QNode that is being recorded."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pennylane as qml

_LOCK = threading.RLock()


@contextmanager
def without_queuing() -> Iterator[None]:
    """One thread at a time, outside any QNode: devices and PennyLane's queue are shared state."""
    with _LOCK, qml.QueuingManager.stop_recording():
        yield
