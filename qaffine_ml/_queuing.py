"""Make PennyLane operators without adding them to a circuit that is being recorded.

PennyLane has one stack of recording queues for the whole process, and an operator that any thread
makes lands in the queue on top. So our threads take turns in making circuits, and a thread gives
up its turn while its job is with a provider.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pennylane.queuing import QueuingManager

_LOCK = threading.Lock()


class _Turn(threading.local):
    """This thread's hold on the lock, during which PennyLane records nothing."""

    held: ExitStack | None = None
    is_inside_qnode = False

    def take(self) -> None:
        with ExitStack() as contexts:
            contexts.enter_context(_LOCK)
            self.is_inside_qnode = QueuingManager.recording()
            contexts.enter_context(QueuingManager.stop_recording())
            self.held = contexts.pop_all()

    def give_up(self) -> None:
        held, self.held = self.held, None
        if held is not None:
            held.close()


_TURN = _Turn()


@contextmanager
def without_queuing() -> Iterator[None]:
    """Wait for this thread's turn. The operators that it then makes are added to no QNode."""
    if _TURN.held is not None:
        with QueuingManager.stop_recording():
            yield
        return
    _TURN.take()
    try:
        yield
    finally:
        _TURN.give_up()


@contextmanager
def unlocked() -> Iterator[None]:
    """Let other threads work while this one waits. To make operators, enter `without_queuing`.

    A layer that is called inside a QNode keeps its turn, since the QNode would record whatever
    the device does.
    """
    if _TURN.held is None or _TURN.is_inside_qnode:
        yield
        return
    _TURN.give_up()
    try:
        yield
    finally:
        _TURN.take()
