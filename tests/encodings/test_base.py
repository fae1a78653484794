"""What holds for every public encoding: subclasses, trainable numbers, structure and pickles."""

import copy
import json
import pickle
import pickletools

import numpy as np
import pennylane as qml
import pytest
import torch
from custom_encodings import Fable
from fake_devices import Hardware
from helpers import assert_close, assert_same_function, doubles, leaves, result

import qaffine_ml as qa
from qaffine_ml.encodings.base import structure_of

F64 = torch.float64
WORDS = [qml.X(0) @ qml.Z(1), qml.X(1), qml.Z(0)]
# For each public encoding, its arguments for a matrix on two qubits from three numbers.
ARGUMENTS = {
    qa.DiagonalEncoding: lambda a, b, c: ([a, b, c, 0.3],),
    qa.CirculantEncoding: lambda a, b, c: ([a, b, c, 0.3],),
    qa.BandedEncoding: lambda a, b, c: ([a, b, c], [-1, 0, 1], 4),
    qa.PauliEncoding: lambda a, b, c: (a * WORDS[0] + b * WORDS[1] + c * WORDS[2],),
    qa.UnitaryEncoding: lambda a, b, c: ([[a, b], [c, 0.3]],),
    qa.AnsatzEncoding: lambda a, b, c: ([[a, 0.3]], [b, 0.2], [[0.1, 0.4]], c),
}
NUMBERS = (0.5, -0.8, 0.2)
every_encoding = pytest.mark.parametrize("kind", ARGUMENTS, ids=lambda kind: kind.__name__)
# The matrix of the gates that `with_more_gates` appends.
APPENDED = torch.tensor(qml.matrix(qml.X(0) @ qml.CZ([0, 1]), [0, 1]).real, dtype=F64)


def with_more_gates(kind):
    class Longer(kind):
        def gates(self, ancilla_wires, data_wires):
            super().gates(ancilla_wires, data_wires)
            qml.CZ(data_wires)
            qml.X(data_wires[0])

    return Longer


def parents_matrix(kind, layer):
    """The matrix of the built-in encoding at the parameters of a layer."""
    parent = kind(*ARGUMENTS[kind](*NUMBERS))
    parent.parameters = {name: getattr(layer, name) for name in parent.parameters}
    return parent.matrix()


@every_encoding
@pytest.mark.parametrize("backend", ["lightning.qubit", "emulator"])
def test_a_layer_runs_the_gates_of_a_subclass(kind, backend):
    encoding = with_more_gates(kind)(*ARGUMENTS[kind](*NUMBERS))
    layer = qa.AffineLayer(4, 4, encoding=encoding, backend=backend, dtype=F64)
    x = doubles(2, 4).requires_grad_()
    expected = x @ (APPENDED @ parents_matrix(kind, layer)).T + layer.bias
    assert_same_function(layer(x), expected, [x, *layer.parameters()], tolerance=1e-7)


@every_encoding
def test_the_template_runs_the_gates_of_a_subclass_and_of_its_adjoint(kind):
    arguments, x, b = ARGUMENTS[kind](*NUMBERS), doubles(4), doubles(4)
    encoding, matrix = with_more_gates(kind)(*arguments), APPENDED @ kind(*arguments).matrix()
    assert_close(encoding.matrix(), matrix)
    op = qa.Affine(x, [(encoding, b), (encoding.adjoint(), None)])
    assert_close(result(op, 4), matrix.T @ (matrix @ x + b))


def test_a_device_gets_the_gates_of_a_subclass():
    shots, entries, x = 100_000, torch.tensor([0.5, -1.0, 0.2, 0.3]).double(), doubles(4)
    encoding = with_more_gates(qa.DiagonalEncoding)(entries)
    layer = qa.AffineLayer(
        4, 4, False, encoding=encoding, backend=Hardware(), shots=shots, dtype=F64
    )
    assert_close(layer(x), APPENDED @ (entries * x), 5 * float(x.norm()) / shots**0.5)  # λ is ‖x‖.


@every_encoding
def test_the_alpha_of_a_subclass_scales_its_matrix(kind):
    class Doubled(kind):
        @property
        def alpha(self):
            return 2 * super().alpha

    layer = qa.AffineLayer(4, 4, encoding=Doubled(*ARGUMENTS[kind](*NUMBERS)), dtype=F64)
    x = doubles(4)
    expected = 2 * parents_matrix(kind, layer) @ x + layer.bias
    assert_same_function(layer(x), expected, list(layer.parameters()), tolerance=1e-7)


@pytest.mark.parametrize("entries", [[1.0] * 4, [1.0, 0.5, 0.0, -1.0], [2.0, -2.0, 1.0, 0.3]])
def test_a_subclass_at_a_tied_maximum(entries):
    encoding, x = with_more_gates(qa.DiagonalEncoding)(entries), doubles(4)
    layer = qa.AffineLayer(4, 4, encoding=encoding, dtype=F64)
    expected = APPENDED @ (layer.diagonal * x) + layer.bias
    assert_same_function(layer(x), expected, list(layer.parameters()), tolerance=1e-6)


@pytest.mark.filterwarnings("error:The gate angles")
def test_a_subclass_warns_if_its_gradient_from_shots_is_noise():
    def gradient(entries):
        encoding = with_more_gates(qa.DiagonalEncoding)(entries)
        layer = qa.AffineLayer(4, 4, False, encoding=encoding, shots=40_000, seed=0, dtype=F64)
        return torch.autograd.grad(layer(torch.ones(4, dtype=F64)).sum(), layer.diagonal)[0]

    # The overlap of two vectors of length 2 has an error of 4/√shots, and no slope is above 3.
    assert_close(gradient([1.0, 0.5, 0.2, -0.4]), APPENDED.sum(0), 5 * 3 * 4 / 40_000**0.5)
    with pytest.warns(UserWarning, match="mostly noise"):
        gradient([1.0, 0.5, 0.2, -1.0])


def test_a_subclass_with_a_zero_coefficient_runs_but_is_not_trained():
    encoding, x = with_more_gates(qa.BandedEncoding)([0.0, 2.0], [1, 0], 4), doubles(4)
    layer = qa.AffineLayer(4, 4, False, encoding=encoding, dtype=F64)
    with torch.no_grad():
        assert_close(layer(x), 2 * APPENDED @ x)
    with pytest.raises(ValueError, match=r"Longer has gates.*coefficient is zero"):
        layer(x).sum().backward()


def test_a_subclass_that_only_fills_in_arguments_keeps_the_cheap_circuit():
    class Laplacian(qa.BandedEncoding):
        def __init__(self, size):
            super().__init__([1.0, -2.0, 1.0], [-1, 0, 1], size)

    x, encodings = torch.ones(8), (Laplacian(8), qa.BandedEncoding([1.0, -2, 1], [-1, 0, 1], 8))
    ours, plain = (qa.resources(qa.AffineLayer(8, 8, encoding=e), x).cnots for e in encodings)
    assert ours == plain


def step_by_hand(*tensors):
    """What an optimiser does: it changes its parameters in place."""
    with torch.no_grad():
        for tensor in tensors:
            tensor -= 0.1


def amplitudes(op):
    device = qml.device("default.qubit", wires=op.wires)
    return op.scale * qml.QNode(lambda: qml.apply(op) and qml.state(), device)()[:4].real


@every_encoding
def test_an_encoding_that_is_built_once_follows_its_trainable_numbers(kind):
    numbers, x, b = leaves(*NUMBERS), doubles(4), doubles(4)
    encoding = kind(*ARGUMENTS[kind](*numbers))
    adjoint, op = encoding.adjoint(), qa.Affine(x, [(encoding, b)])
    for _ in range(2):
        step_by_hand(*numbers)
        matrix = kind(*ARGUMENTS[kind](*[n.item() for n in numbers])).matrix()
        assert_close([encoding.matrix(), adjoint.matrix()], [matrix, matrix.T])
        fresh = kind(*ARGUMENTS[kind](*numbers)).matrix() @ x + b
        assert_same_function(amplitudes(op), fresh, numbers, tolerance=1e-7)
        assert_close(amplitudes(qa.Affine(x, [(encoding, b)])), matrix @ x + b)


def test_arrays_written_as_lists_of_trainable_numbers_follow_them_too():
    a, c = numbers = leaves(0.5, -0.8)
    matrix = [[1, 0, 0, 0], [0, 2, 0, 0], [0, 0, 3, 0], [a, c, 0, a]]
    op = qa.Affine([a, 1.0, c, 0.2], [(matrix, [c] * 4)])
    step_by_hand(*numbers)
    expected = torch.stack([a + c, 2 + c, 4 * c, a * a + c + 0.2 * a + c])
    assert_same_function(amplitudes(op), expected, numbers, tolerance=1e-7)


def test_a_parameter_list_counts_as_a_list():
    entries = torch.nn.ParameterList(leaves(0.5, -0.8))
    encoding = qa.DiagonalEncoding(entries)
    step_by_hand(*entries)
    assert_close(encoding.matrix(), np.diag([0.4, -0.9]))


def test_encodings_of_other_matrices_have_other_structures():
    c = [1.0, 2.0]
    encodings = [
        *(kind(*arguments(*NUMBERS)) for kind, arguments in ARGUMENTS.items()),
        *(with_more_gates(kind)(*arguments(*NUMBERS)) for kind, arguments in ARGUMENTS.items()),
        qa.BandedEncoding(c, [0, 1], 4),
        qa.BandedEncoding(c, [1, 0], 4),
        qa.BandedEncoding(c, [0, 1], 4, periodic=True),
        qa.BandedEncoding(c, [(0, 0), (0, 1)], (2, 2)),
        qa.PauliEncoding(qml.Hamiltonian(c, WORDS[:2])),
        qa.PauliEncoding(qml.Hamiltonian(c, WORDS[1::-1])),
        Fable(np.eye(2)),
        Fable(np.eye(2)).adjoint(),
    ]
    assert len({json.dumps(structure_of(encoding)) for encoding in encodings}) == len(encodings)


@every_encoding
def test_the_structure_does_not_depend_on_the_values(kind):
    one, other = (kind(*ARGUMENTS[kind](*numbers)) for numbers in (NUMBERS, leaves(0.0, 1.0, 2.0)))
    assert structure_of(one) == structure_of(other)


@every_encoding
@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("adjoint", [False, True])
def test_a_pickle_holds_public_names_and_plain_data(kind, trainable, adjoint):
    numbers = leaves(*NUMBERS) if trainable else NUMBERS
    encoding = kind(*ARGUMENTS[kind](*numbers))
    encoding = encoding.adjoint() if adjoint else encoding
    pickled = pickle.dumps((encoding, numbers), protocol=2)
    names = [name for code, name, _ in pickletools.genops(pickled) if code.name == "GLOBAL"]
    assert {name.split()[1] for name in names if name.startswith("qaffine_ml")} == {kind.__name__}
    for twin, own in (pickle.loads(pickled), copy.deepcopy((encoding, numbers))):
        assert_close(twin.matrix(), encoding.matrix())
        if trainable:
            step_by_hand(*own)
            moved = kind(*ARGUMENTS[kind](*own)).matrix()
            assert_close(twin.matrix(), moved.T if adjoint else moved)
