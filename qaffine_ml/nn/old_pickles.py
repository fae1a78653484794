"""Open whole models that releases up to 0.2 pickled.

Those pickles name private classes, most of which have moved or gone since. `provide_old_names`
lets pickle find something under each name, to hold the attributes that were stored. `upgraded`
then reads those attributes, and calls no method of any such object.
"""

import importlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

_OLD_NAMES = {
    # The first release.
    "encodings.dense.encoding": "DenseEncoding",
    "execution": "",
    "execution.backend": "Backend",
    "execution.budget": "Budget",
    "execution.device": "Device",
    "execution.readouts": "Estimate Expectations Probabilities",
    "nn.autograd": "Snapshot",
    "nn.models": "_check_budget _do_nothing",
    # The second.
    "devices.backend": "Backend",
    "devices.base": "Limits Options",
    "devices.budget": "Budget",
    "devices.emulator": "Emulator",
    "devices.journal": "",
    "devices.journal.file": "Journal",
    "devices.plugin": "Plugin",
    "devices.providers.aer": "Aer",
    "devices.providers.altered": "AlteredSimulator",
    "devices.providers.braket": "Braket",
    "devices.providers.ibm": "IBM WrappedRemote",
    "devices.providers.ionq": "IonQ",
    "devices.providers.mixed": "Mixed",
    "devices.seeds": "SeedStream",
    "devices.simulator": "Simulator",
    "encodings.banded": "BandedEncoding",
    "encodings.dense.block": "DenseEncoding",
    "encodings.pauli": "PauliEncoding",
    "nn.balance": "Balancer",
    "nn.gated": "GatedLayer",
    "nn.guard": "_check_ahead",
    "nn.parents": "keep_calling",
    "nn.replay": "Replays",
    "nn.settings": "Settings Snapshot",
    "readout.amplitudes": "Amplitudes",
    "readout.base": "Estimate",
    "readout.expectations": "Expectations",
    "readout.probabilities": "Probabilities",
    # Both.
    "encodings.ansatz": "AnsatzEncoding",
    "encodings.base": "_Adjoint",
    "encodings.circulant": "CirculantEncoding",
    "encodings.diagonal": "DiagonalEncoding",
    "encodings.unitary": "UnitaryEncoding",
    "nn.layer": "AffineLayer",
    "nn.parameters": "Family",
    "nn.sequence": "AffineSequence",
}
# The first release kept these in the layer itself, each under its name after an underscore.
_LOOSE = ("backend", "readout", "diff_method", "embedding", "weighting", "amplification")
_UNUSED = ("_readout_name", "_snapshot", "_layers_seen", "_balancer")


class _Attributes:
    """Holds the attributes of an object whose class is gone."""


def provide_old_names(successors: Mapping[str, Any]) -> None:
    """Make each old name importable: as it is, as its successor, or as a holder of attributes."""
    for path, names in _OLD_NAMES.items():
        full_path = f"qaffine_ml.{path}"
        try:
            module = importlib.import_module(full_path)
        except ModuleNotFoundError:
            module = sys.modules[full_path] = ModuleType(full_path)
        for name in names.split():
            vars(module).setdefault(name, successors.get(name, _Attributes))


def is_old(state: Mapping[str, Any]) -> bool:
    """Whether the state of a layer is from one of those releases."""
    settings = state.get("_settings")
    return "_backend" in state or hasattr(settings, "replays")


def upgraded(state: Mapping[str, Any]) -> dict[str, Any]:
    """The state of an old layer, as format 1 of `pickling.py` has it."""
    new = {name: value for name, value in state.items() if name not in _UNUSED}
    if "_settings" in state:
        old = vars(state["_settings"])
    else:
        old = {name: new.pop(f"_{name}", None) for name in _LOOSE}
    if "_family" in state:
        new["_family"] = vars(state["_family"])
    # The first release has no object for the amplitudes, and the second an empty one.
    readout = getattr(old["readout"], "__dict__", {})
    has_observables = "_tables" in readout
    new["_settings"] = {
        "format": 1,
        "backend": _backend(vars(old["backend"])),
        "readout": "expval" if has_observables else "probs" if readout else "amplitudes",
        "observables": _observables(readout) if has_observables else None,
        "width": state["out_features"],
        "diff_method": old["diff_method"],
        "embedding": old["embedding"],
        "weighting": old["weighting"] or "optimal",
        "amplification": old["amplification"],
        "tile": old.get("tile"),
        "gather": False,
        "balance": state.get("_balancer") is not None,
    }
    return new


def _backend(old: dict[str, Any]) -> dict[str, Any]:
    """The dict of `Backend.saved`. It is made once, since layers may share a backend."""
    device = getattr(old["device"], "__dict__", {})
    options = getattr(device.get("options"), "__dict__", {})
    name, journal = device.get("name", "emulator"), options.get("journal")
    is_ibms = "_sampler" in device
    # The first release stored the generator alone, without the seed that it started from.
    generator = getattr(old["_seeds"], "__dict__", {}).get("_own", old["_seeds"])
    saved = {
        "name": name,
        "left_out": f"its device {name}" if is_ibms else device.get("left_out", ""),
        "shots": old["shots"],
        "mitigation": old["mitigation"],
        "seed": None if generator is None else options.get("seed") or 0,
        "seed_state": None if generator is None else generator.bit_generator.state,
        "budget": old.get("budget", device.get("budget")),
        "pack": options.get("pack", False),
        "journal": None if journal is None else str(vars(journal)["path"]),
        "progress": old.get("progress"),
    }
    return old.setdefault("upgraded", saved)


def _observables(readout: Mapping[str, Any]) -> list[dict[str, float]]:
    """The Pauli words of each observable, from its values on the outcomes of each basis.

    Those values are the Walsh-Hadamard transform of the coefficients. The bits of a coefficient's
    index say on which qubits its word has the letter of the basis. An empty basis is all Z.
    """
    observables: list[dict[str, float]] = [{} for _ in range(readout["size"])]
    for basis, table in zip(readout["bases"], readout["_tables"], strict=True):
        qubits = len(table).bit_length() - 1
        coefficients = table.reshape(*[2] * qubits, -1)
        for axis in range(qubits):  # Along an axis of two entries, this is that transform.
            coefficients = np.fft.ifft(coefficients, axis=axis).real
        sizes = abs(coefficients)
        for *bits, column in np.argwhere(sizes > 1e-14 * abs(table).max(0)):
            letters = zip(basis or "Z" * qubits, bits, strict=True)
            word = "".join(letter if bit else "I" for letter, bit in letters)
            observables[column][word] = float(coefficients[*bits, column])
    return observables
