"""The block of gates that a user wrote, which are not trusted to keep their parameters."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import torch
from pennylane.operation import Operator
from torch import Tensor

from qaffine_ml._tensors import as_tensor, precise
from qaffine_ml._torch_private import unwrapped
from qaffine_ml.blocks.block import Block, block_of, with_parameters
from qaffine_ml.blocks.simulation import simulate
from qaffine_ml.encodings.base import Encoding
from qaffine_ml.encodings.custom.slopes import Values, direction, slopes_agree
from qaffine_ml.synthesis.block import Unitary
from qaffine_ml.synthesis.multiplexers import Wires

# Beyond this, doubtful angles are refused without a look at what they do.
_SIMULATED_QUBITS = 16


class ForeignBlock(Block):
    """Before its gates carry a gradient, that gradient is checked."""

    # Whether the angles may hold a batch.
    broadcasts = False

    def _recorded(self, ancillas: Wires, data: Wires) -> list[Operator]:
        gates = super()._recorded(ancillas, data)
        if not self.broadcasts:
            check_unbatched(gates)
        wanted = self.trainable and torch.is_grad_enabled() and not torch.compiler.is_exporting()
        if wanted and not self.cached("keeps gradient", self._keeps_gradient):
            raise ValueError(
                f"A parameter of {self.name} drops out of its gates or its alpha at these values, "
                "so its gradient would be wrong. Compute both from self.parameters with torch "
                "alone: no float(), item() or NumPy, and skip no gate by its value. "
                "For a sum of Paulis, use qa.PauliEncoding."
            )
        return gates

    def _keeps_gradient(self) -> bool:
        # A new thread is outside the caller's torch.func transforms, checkpoints and autocast.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(_has_right_slopes, self.encoding).result()


block_of.register(Encoding, ForeignBlock)


def check_unbatched(gates: list[Operator]) -> None:
    for gate in gates:
        if gate.batch_size is not None:
            raise ValueError(f"Only x may be broadcast over a batch; got {gate} elsewhere.")


def _leaf(value: Tensor) -> Tensor:
    """A copy outside any graph. Under `torch.vmap`, that of the first slice."""
    plain = unwrapped(value).detach()
    plain = plain[(0,) * (plain.ndim - value.ndim)]
    return precise(plain).requires_grad_(value.requires_grad)


def _has_right_slopes(encoding: Encoding) -> bool:
    """By the angles, or else by A itself: an angle may jump by 2π, or share a kink with α."""
    values = {name: _leaf(value) for name, value in encoding.parameters.items()}
    small = encoding.ancillas + Block(encoding).qubits <= _SIMULATED_QUBITS
    try:
        if slopes_agree(partial(_angles, encoding), values):
            return True
        return small and slopes_agree(partial(_image, encoding), values)
    except ValueError:  # The gates take only special values, such as a unit vector.
        return True


def _angles(encoding: Encoding, values: Values) -> Tensor:
    """α, and every number in the gates."""
    block = Block(with_parameters(encoding, values))
    numbers = [block.alpha]
    for gate in block.own_gates():
        numbers += [gate.matrix()] if isinstance(gate, Unitary) else gate.data
    return torch.cat([_real(as_tensor("An angle", number)) for number in numbers])


def _image(encoding: Encoding, values: Values) -> Tensor:
    """A times a fixed vector."""
    block = Block(with_parameters(encoding, values))
    gates = block.own_gates()
    rows = max((gate.batch_size or 1 for gate in gates), default=1)
    vector = direction(torch.ones(rows, block.shape[1]).double(), torch.Generator().manual_seed(1))
    state = simulate(gates, vector, encoding.ancillas + block.qubits)
    return _real(block.alpha * state[:, : block.shape[0]])


def _real(tensor: Tensor) -> Tensor:
    flat = precise(tensor, copy=False).flatten()
    return torch.cat([flat.real, flat.imag]) if flat.is_complex() else flat
