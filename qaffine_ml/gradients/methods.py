"""Which gradient methods fit which encodings and backends."""

from collections.abc import Sequence

from qaffine_ml._checks import check_choice
from qaffine_ml.blocks.block import Block
from qaffine_ml.devices.backend import Backend
from qaffine_ml.encodings.dense.block import DenseBlock
from qaffine_ml.encodings.linear.base import LinearBlock

PENNYLANE_METHODS = ("parameter-shift", "adjoint", "backprop")
METHODS = ("best", "transpose", "closed-form", *PENNYLANE_METHODS)


def check_method(method: str, backend: Backend, blocks: Sequence[Block], *, embedded: bool) -> None:
    """Refuse a method that cannot work here, and list those that can."""
    check_choice("diff_method", method, METHODS)
    obstacles = {other: _obstacle(other, backend, blocks, embedded) for other in METHODS}
    if obstacles[method]:
        working = ", ".join(repr(other) for other, obstacle in obstacles.items() if not obstacle)
        shots = "without shots" if backend.shots is None else "with shots"
        raise ValueError(
            f"diff_method={method!r} cannot be used: {obstacles[method]}. With this encoding on "
            f"{backend.name} {shots}, use one of {working}."
        )


def angle_method(method: str, backend: Backend) -> str:
    """Which of PennyLane's methods differentiates gate angles, for a layer's `diff_method`."""
    if method in PENNYLANE_METHODS:
        return method
    return backend.device.methods[0] if backend.exact else "parameter-shift"


def uses_gates(method: str, block: Block) -> bool:
    """Whether this block is differentiated through its gates, and not as g·h†."""
    if isinstance(block, DenseBlock):  # Its angles come from a factorisation: none can be shifted.
        return method == "backprop"
    return method in PENNYLANE_METHODS or not isinstance(block, LinearBlock)


def _obstacle(method: str, backend: Backend, blocks: Sequence[Block], embedded: bool) -> str:
    """Why a method cannot work with these blocks on this backend, or `""` if it can."""
    if method in ("best", "closed-form"):
        return ""
    if method == "transpose":
        angles = embedded or any(b.parameters and not isinstance(b, LinearBlock) for b in blocks)
        return "the adjoint circuit gives no gradient for gate angles" if angles else ""
    if not backend.device.runs_circuits:
        return "" if method == "backprop" else "the emulator runs no gates"
    offered = backend.shots is None and method in backend.device.methods
    if method == "backprop":
        return "" if offered else "it needs default.qubit, without shots or transforms"
    if not embedded and all(isinstance(block, DenseBlock) for block in blocks):
        return "a dense matrix has no gate angles to train"
    if method == "adjoint" and not offered:
        return "it needs lightning or default.qubit, without shots or transforms"
    return ""
