"""What an expert would write without this library."""

from collections.abc import Callable
from functools import partial

import pennylane as qml
import torch
from torch import Tensor, nn

import qaffine_ml as qa

NORMALISED = partial(qml.AmplitudeEmbedding, normalize=True)


class ExpertLayer(nn.Linear):
    """y = Ax + b by a hand-written QNode: its own dilation, default.qubit, backprop, broadcast.

    One state preparation loads x and b on the two values of a branch qubit, the dilation of A acts
    on the first, and a Hadamard gate adds them. Only the corner A/α of the dilation reaches
    the output, so the rest of it and the singular value decomposition need no gradient.
    """

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__(in_features, out_features, dtype=torch.float64)
        # The dilation of an m × n matrix needs only m + n dimensions.
        self.qubits = (in_features + out_features - 1).bit_length()
        wires = range(self.qubits + 1)

        @qml.qnode(qml.device("default.qubit", wires=wires), diff_method="backprop")
        def circuit(state: Tensor, dilation: Tensor) -> qml.measurements.StateMP:
            qml.StatePrep(state, wires)
            qml.ControlledQubitUnitary(dilation, wires, control_values=[0])
            qml.Hadamard(0)
            return qml.state()

        self.circuit = circuit

    def forward(self, x: Tensor) -> Tensor:
        rows, columns = self.weight.shape
        size = 2**self.qubits
        with torch.no_grad():
            left, values, right = torch.linalg.svd(self.weight, full_matrices=False)
            alpha = values[0]
            loss = 1 - (1 - (values / alpha) ** 2).sqrt()
            beside = torch.eye(rows) - left * loss @ left.T
            below = torch.eye(columns) - right.T * loss @ right
            bottom = torch.cat([below, -self.weight.T / alpha], dim=1)
        top = torch.cat([self.weight / alpha, beside], dim=1)
        dilation = torch.block_diag(torch.cat([top, bottom]), torch.eye(size - rows - columns))

        branches = [alpha * x, self.bias.expand(len(x), -1)]
        state = torch.cat([nn.functional.pad(v, (0, size - v.shape[1])) for v in branches], dim=1)
        scale = state.detach().norm(dim=1, keepdim=True)
        return 2**0.5 * scale * self.circuit(state / scale, dilation)[:, :rows].real


def torch_layer(layer: qa.AffineLayer, device: str, embedding: Callable = NORMALISED) -> nn.Module:
    """`qml.qnn.TorchLayer` with the gates, the angles and the Z read-out of a unitary layer."""
    wires = range(layer.in_features.bit_length() - 1)

    @qml.qnode(qml.device(device, wires=wires))
    def circuit(inputs: Tensor, angles: Tensor) -> list[qml.measurements.ExpectationMP]:
        embedding(inputs, wires)
        qa.UnitaryEncoding(angles).gates([], list(wires))
        return [qml.expval(qml.Z(wire)) for wire in wires]

    angles = layer.get_parameter("angles").detach()
    module = qml.qnn.TorchLayer(circuit, {"angles": angles.shape}).double()
    module.load_state_dict({"angles": angles})
    return module
