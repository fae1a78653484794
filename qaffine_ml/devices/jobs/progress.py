"""A bar for a batch that keeps its caller waiting.

A batch only sets attributes. One thread for the whole process draws them, so a quick batch pays
for no bar, and a slow one has its bar even while it is blocked in a simulator.
"""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")

PATIENCE = 2.0
TICK = 0.25

_FORMAT = "{desc}: {n_fmt}/{total_fmt} circuits |{bar:12}| {elapsed}{postfix}"
_watched: set["Progress"] = set()
_watcher: threading.Thread | None = None


class Progress:
    """The progress of one batch, used as a context. `setting` is `set_backend`'s `progress`.

    Attributes:
        total: How many circuits the batch has, once that is known.
        done: How many of them have been made, and later how many have been answered.
        status: What it is waiting for.
        thread: The thread that runs the batch.
    """

    def __init__(self, name: str, setting: bool | None) -> None:
        self.total: int | None = None
        self.done = 0
        self.status = "making circuits"
        self.thread = threading.get_ident()
        self._name, self._setting = name, setting
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        if self._setting or (self._setting is None and _has_audience()):
            self._start, self._lock = time.monotonic(), threading.Lock()
            _watch(self)
            if self._setting:
                self.draw()
        return self

    def __exit__(self, *error: object) -> None:
        if self in _watched:
            with self._lock:
                _watched.remove(self)
                if self._bar is not None:
                    self._bar.close()

    def draw(self) -> None:
        with self._lock:
            waited = time.monotonic() - self._start
            if self not in _watched or (waited < PATIENCE and not self._setting):
                return
            if self._bar is None:
                self._bar = tqdm(desc=self._name, bar_format=_FORMAT, leave=False)
                self._bar.start_t -= waited
            self._bar.total, self._bar.n = self.total, self.done
            self._bar.set_postfix_str(self.status)


def is_watched() -> bool:
    """Whether the batch that this thread is running may get a bar."""
    return bool(_of_this_thread())


def advance(circuits: int) -> None:
    """For a device that works in this process: so many more circuits of its job are done."""
    for progress in _of_this_thread():
        progress.done += circuits


def counted(circuits: Sequence[T]) -> Iterator[T]:
    """Iterate over circuits that are slow to make, and move the bar with each."""
    for progress in _of_this_thread():
        progress.total, progress.done = len(circuits), 0
    for circuit in circuits:
        yield circuit
        advance(1)


def _of_this_thread() -> list[Progress]:
    return [progress for progress in _watched.copy() if progress.thread == threading.get_ident()]


def _has_audience() -> bool:
    """Whether this is a terminal or a notebook."""
    try:
        if sys.stderr.isatty():
            return True
    except (AttributeError, ValueError):  # There is no stream, or it is closed.
        return False
    return hasattr(_shell(), "kernel")


def _shell() -> Any:
    ipython = sys.modules.get("IPython")
    return ipython and ipython.get_ipython()


def _watch(progress: Progress) -> None:
    global _watcher
    _watched.add(progress)
    # A notebook shows a thread's output under the cell that started it, so each cell has its own.
    name = f"qaffine_ml progress {getattr(_shell(), 'execution_count', 0)}"
    if _watcher is None or _watcher.name != name or not _watcher.is_alive():  # A fork ends it.
        _watcher = threading.Thread(target=_keep_drawing, name=name, daemon=True)
        _watcher.start()


def _keep_drawing() -> None:
    never = threading.Event()
    while not never.wait(TICK) and _watcher is threading.current_thread():
        for progress in _watched.copy():
            progress.draw()
