"""Models of every kind of layer, encoding and backend setting, as the pickled fixtures hold them.

Each fixture has those of the models that its release could make, saved after one training pass,
with an input, the exact output and the `repr`. Pickles name this module for `Damped`.
"""

import pennylane as qml
import torch
from torch import nn

import qaffine_ml as qa

F64 = torch.float64
OBSERVABLES = [qml.X(0) @ qml.Y(1) + 0.5 * qml.Z(1), qml.Hadamard(0), qml.I(0)]


class Damped(qa.Encoding):
    def __init__(self, angle, turns):
        super().__init__((2, 2), ancillas=1, angle=angle)
        self.turns = turns

    def gates(self, ancilla_wires, data_wires):
        qml.CRY(self.turns * self.parameters["angle"], [data_wires[0], ancilla_wires[0]])


def layer(size=4, **options):
    return qa.AffineLayer(size, size, dtype=options.pop("dtype", F64), **options)


def network(backend, shots=None, **options):
    model = nn.Sequential(layer(), nn.Tanh(), layer())
    return qa.set_backend(model, backend, shots, **options)


def sequence(**options):
    tied = layer()
    return qa.AffineSequence(layer(encoding="diagonal"), tied, tied, **options)


def fake_chip():
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    return qa.set_backend(layer(2), FakeManilaV2(), 4000, seed=1)


def angles(*shape):
    return torch.rand(shape, dtype=F64)


MODELS = {
    "dense": lambda: qa.AffineLayer(4, 3),
    "ansatz": lambda: layer(encoding="ansatz", depth=1, diff_method="adjoint"),
    "unitary": lambda: layer(encoding="unitary", depth=1, dtype=torch.complex128),
    "circulant": lambda: layer(encoding="circulant", bias=False, readout="probs"),
    "expval": lambda: layer(readout="expval", observables=OBSERVABLES),
    "embedding": lambda: layer(embedding=qml.AngleEmbedding, readout="expval"),
    "given-diagonal": lambda: layer(encoding=qa.DiagonalEncoding(angles(4))),
    "given-circulant": lambda: layer(encoding=qa.CirculantEncoding(angles(4))),
    "given-unitary": lambda: layer(encoding=qa.UnitaryEncoding(angles(1, 2))),
    "given-ansatz": lambda: layer(encoding=layer(encoding="ansatz", depth=1).block_encoding()),
    "given-dense": lambda: layer(encoding=layer().block_encoding()),
    "given-adjoint": lambda: layer(2, encoding=Damped(angles(), 2).adjoint()),
    "custom": lambda: layer(2, encoding=Damped(angles(), 2)),
    "pauli": lambda: layer(encoding=qa.PauliEncoding(qml.X("a") @ qml.Z("b") - 0.5 * qml.Z("a"))),
    "banded": lambda: layer(encoding=qa.BandedEncoding([1.0, -2.0], [-1, 2], 4)),
    "sequence": lambda: sequence(weighting="hadamard", amplification="final", readout="probs"),
    "balanced": lambda: sequence(balance=True),
    "gated": lambda: qa.AffineSequence(qa.GatedLayer(4, 2, dtype=F64), layer(2)),
    "convolution": lambda: qa.AffineConv1d(2, 2, 2, groups=2, padding="same", tile=1, dtype=F64),
    "transformer": lambda: qa.convert(nn.TransformerEncoderLayer(4, 2, 4, 0.0, dtype=F64)).eval(),
    "emulator": lambda: network("emulator", 10**5, seed=1),
    "budget": lambda: network("default.qubit", 10**5, seed=1, budget=qa.Budget(circuits=14)),
    "simulator": lambda: network(qml.device("lightning.qubit", wires=8)),
    "calibrated": lambda: network("default.mixed", 10**5, mitigation="calibrate"),
    "tiled": lambda: network("lightning.qubit", 10**5, tile=2, pack=True, progress=False),
    "gathered": lambda: network("emulator", 10**5, tile=(4, 2), gather=True),
    "journal": lambda: network("default.qubit", 10**5, journal="run.db"),
    "aer": lambda: network("qiskit.aer", 10**5),
    "device": lambda: network(qml.device("default.mixed"), 10**5),
    "transforms": lambda: network("default.qubit", transforms=[qml.transforms.cancel_inverses]),
    "chip": fake_chip,
}


def input_for(name, model):
    first = next(module for module in model.modules() if hasattr(module, "estimate"))
    dtype = {"dense": torch.float32, "unitary": torch.complex128}.get(name, F64)
    return torch.randn(
        2, {"embedding": 2, "convolution": 4}.get(name, first.in_features), dtype=dtype
    )
