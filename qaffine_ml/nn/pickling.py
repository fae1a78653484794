"""What a pickle holds of a layer: public names and plain data, so that later releases open it.

The keys of the dicts made here are a stored format. `old_pickles.py` brings the pickles of earlier
releases into it.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self
from weakref import WeakKeyDictionary

from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from qaffine_ml._queuing import without_queuing
from qaffine_ml.devices.backend import Backend

FORMAT = 1

_SAVED_BACKENDS: WeakKeyDictionary[Backend, dict[str, Any]] = WeakKeyDictionary()


class PickledAsDict(ABC):
    """A private part of a layer. It is pickled as a dict, from which the layer rebuilds it."""

    @abstractmethod
    def saved(self) -> dict[str, Any]:
        """The dict."""

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return dict, (self.saved(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


def save_backend(backend: Backend) -> dict[str, Any]:
    """The backend as a dict. Layers that share a backend get one dict, and so stay together."""
    saved = _SAVED_BACKENDS.setdefault(backend, {})
    saved.update(backend.saved())
    return saved


def open_backend(saved: dict[str, Any]) -> Backend:
    """The backend of a dict that has just been unpickled. The dict keeps it for the next layer."""
    if "opened" not in saved:
        saved["opened"] = Backend.from_saved(saved)
    return saved["opened"]


def observable_of(terms: Mapping[str, float]) -> Operator:
    """The observable with these coefficients of Pauli words, such as {"XZ": 0.5}."""
    sentence = PauliSentence({PauliWord(dict(enumerate(word))): c for word, c in terms.items()})
    with without_queuing():
        return sentence.operation(wire_order=[0])
