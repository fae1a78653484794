"""What kind of PennyLane device an object is, and what has been added to it."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

# Our StatePrep always comes first, as lightning needs it to.
_NATIVE = {
    *("StatePrep", "QubitUnitary", "ControlledQubitUnitary", "Identity", "Hadamard", "C(Hadamard)"),
    *("RX", "RY", "RZ", "CRX", "CRY", "CRZ", "PhaseShift", "ControlledPhaseShift"),
    *("PauliX", "CNOT", "CZ", "CSWAP", "Toffoli", "MultiControlledX"),
}
_SHIPPED = {"DefaultQubit", "LightningQubit", "LightningKokkos", "LightningGPU", "LightningAmdgpu"}
_HOOKS = {"execute", "preprocess", "preprocess_transforms"}
STATE_VECTORS = (
    "default.qubit",
    "lightning.qubit",
    "lightning.kokkos",
    "lightning.gpu",
    "lightning.amdgpu",
)


def device_name(source: Any) -> str:
    """The name of a PennyLane device that is given as an object or by name, or else empty."""
    if isinstance(source, str):
        return source
    if isinstance(source, qml.devices.Device | qml.devices.LegacyDevice):
        return getattr(source, "short_name", source.name)
    return ""


def innermost(device: Any) -> Any:
    """A device without the wrappers of device transforms and of the legacy interface."""
    return device_layers(device)[-1]


def has_own_execute(device: Any, package: str) -> bool:
    """Whether code that is neither PennyLane's nor this package's may be on a circuit's way in.

    Device transforms do not count: `Plugin.preprocessed` applies them.
    """
    return device is not None and any(
        not type(layer).__module__.startswith(("pennylane.", f"{package}."))
        or not {"execute", "batch_execute"}.isdisjoint(vars(layer))
        for layer in device_layers(device)
    )


def runs_one_by_one(device: Any) -> bool:
    """Whether a device leaves a batch to PennyLane's loop, where a failure loses all results."""
    batch = getattr(type(device), "batch_execute", None)
    return batch is not None and batch.__module__.startswith("pennylane.")


def is_shipped(device: Any) -> bool:
    """Whether a device is a state-vector simulator as PennyLane ships it, with nothing added."""
    kind = type(device)
    ours = kind.__module__.startswith(("pennylane.", "pennylane_lightning."))
    return ours and kind.__name__ in _SHIPPED and _HOOKS.isdisjoint(vars(device))


def is_native(device: Any, tapes: Sequence[QuantumScript]) -> bool:
    """Whether these tapes are native to a plain lightning.qubit, which then need not check them.

    For a small circuit, its checks take longer than the simulation.
    """
    if device.name != "lightning.qubit" or not is_shipped(device):
        return False
    return all(op.name in _NATIVE for tape in tapes for op in tape.operations)


def methods_of(name: str) -> tuple[str, ...]:
    """The gradient methods of one of `STATE_VECTORS`, best first."""
    return ("backprop", "adjoint") if name == "default.qubit" else ("adjoint",)


def reseeded(simulator: Any, seed: int) -> Any:
    """A new simulator like this one, since a simulator takes its seed only when it is made."""
    precision = {"c_dtype": simulator.c_dtype} if hasattr(simulator, "c_dtype") else {}
    twin = qml.device(device_name(simulator), wires=simulator.wires, seed=seed, **precision)
    twin.tracker = simulator.tracker
    return twin


def device_layers(device: Any) -> list[Any]:
    """A device, and the devices that it wraps, from the outside in."""
    for inner in ("original_device", "target_device"):
        if hasattr(device, inner):
            return [device, *device_layers(getattr(device, inner))]
    return [device]
