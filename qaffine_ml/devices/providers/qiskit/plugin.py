"""The devices of pennylane-qiskit that take PennyLane tapes, and send their own jobs."""

import copy
from typing import Any

import pennylane as qml

from qaffine_ml.devices.base import Options, provider
from qaffine_ml.devices.gates.inspection import device_name, has_own_execute
from qaffine_ml.devices.gates.plugin import Plugin


def is_stock_remote(source: Any) -> bool:
    """Whether it is a `qiskit.remote` device with no code added, whose backend we use directly."""
    is_stock = type(source).__module__.startswith("pennylane_qiskit.")
    is_remote = device_name(source) == "qiskit.remote"
    return is_remote and is_stock and not has_own_execute(source, "pennylane_qiskit")


class QiskitPlugin(Plugin):
    """A device of the plugin. Installing it downgrades IBM's client, so its error says so."""

    package = "pennylane-qiskit"

    def __init__(self, source: Any, options: Options) -> None:
        try:
            super().__init__(source, options)
        except ImportError as error:
            raise ImportError(
                f"backend={source!r} needs a plugin, which brings an old IBM client: pip install "
                'pennylane-qiskit. For the current client, pip install "qaffine-ml[ibm]" instead, '
                "and pass a Qiskit backend itself, such as qiskit_aer.AerSimulator()."
            ) from error

    def _noise(self) -> list[Any]:
        """The errors of Aer's noise model, without the ids that it draws anew in each process."""
        noise = self._option("noise_model")
        errors = noise.to_dict()["errors"] if noise else []
        return [{key: value for key, value in error.items() if key != "id"} for error in errors]

    def _option(self, name: str) -> Any:
        options = getattr(getattr(self.given, "backend", None), "options", None)
        return getattr(options, name, None)


@provider
class Aer(QiskitPlugin):
    """Qiskit's local simulators, `qiskit.aer` and `qiskit.basicsim`."""

    seed_argument = "seed_simulator"
    simulated = True

    def __init__(self, source: Any, options: Options) -> None:
        super().__init__(source, options)
        # Such a state does not grow as 2^wires, so it can stand in for a wide device.
        self.simulated = self._option("method") != "matrix_product_state"

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return device_name(source) in ("qiskit.aer", "qiskit.basicsim")

    def machine(self) -> Any:
        return [super().machine(), self._noise()]


@provider
class WrappedRemote(QiskitPlugin):
    """`qiskit.remote` by name, or with code added to it, as `qml.add_noise` adds."""

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        return device_name(source) == "qiskit.remote" and not is_stock_remote(source)

    def identity(self) -> Any:
        """The noise of an Aer simulator counts. A fake chip sets that option itself as it runs."""
        is_aer = type(getattr(self.given, "backend", None)).__module__.startswith("qiskit_aer")
        noise = self._noise() if is_aer else []
        return super().identity() | ({"noise": noise} if noise else {})

    def open(self, qubits: int | None, seed: int | None) -> Any:
        """A shallow copy of the device, with the same tracker and the wires 0, 1, …

        The plugin places gates by their labels but reads bits by position. So strings as labels
        fail, and reordered integers scramble the outcomes.
        """
        device = super().open(qubits, seed)
        if list(device.wires) != list(range(len(device.wires))):
            device = copy.copy(device)
            device._wires = qml.wires.Wires(range(len(device.wires)))  # noqa: SLF001 (no setter)
        return device
