"""The read-outs that a user can name in `readout=`."""

from qaffine_ml._checks import check_choice
from qaffine_ml.readout.amplitudes import Amplitudes
from qaffine_ml.readout.base import Observables, Readout
from qaffine_ml.readout.expectations import Expectations
from qaffine_ml.readout.postselected import Probabilities

READOUTS: dict[str, type[Readout]] = {
    kind.name: kind for kind in (Amplitudes, Expectations, Probabilities)
}


def make_readout(name: str, width: int, observables: Observables) -> Readout:
    """The read-out of this name, for a layer with `width` outputs."""
    check_choice("readout", name, list(READOUTS))
    return READOUTS[name].of(width, observables)
