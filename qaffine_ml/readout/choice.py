"""From what a user gave as `readout` to the read-out, whichever file of this folder holds it."""

import functools
import importlib
import pkgutil

from qaffine_ml import readout
from qaffine_ml._checks import check_choice
from qaffine_ml.readout.base import KINDS, Observables, Readout


def make_readout(name: str, width: int, observables: Observables) -> Readout:
    _import_kinds()
    check_choice("readout", name, sorted(KINDS))
    return KINDS[name].of(width, observables)


@functools.cache
def _import_kinds() -> None:
    for module in pkgutil.iter_modules(readout.__path__):
        importlib.import_module(f"{readout.__name__}.{module.name}")
