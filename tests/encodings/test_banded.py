"""Stencils on a line and on a grid, against NumPy, torch's convolution and `scipy.ndimage`."""

import math

import numpy as np
import pennylane as qml
import pytest
import scipy.ndimage
import torch
from fake_devices import Hardware
from gate_checks import assert_encodes
from helpers import (
    assert_close,
    assert_same_function,
    cnots,
    doubles,
    leaves,
    normal,
    recursion,
    result,
)

import qaffine_ml as qa
from qaffine_ml.synthesis.lowering import lower

F64 = torch.float64
CROSS = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)]
DIAGONALS = [(1, 1), (-1, 2), (0, -1)]


def band(offset, size, periodic):
    return np.roll(np.eye(size), offset, 1) if periodic else np.eye(size, k=offset)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("size", "offsets"),
    [(1, [0, 1]), (2, [1]), (5, [-1, 0, 1]), (7, [-6, 3, 3, 9, -7]), (8, [-8, -3, 0, 7])],
)
def test_bands(rng, size, offsets, periodic):
    coefficients = normal(rng, len(offsets), complex_=size == 7)
    encoding = qa.BandedEncoding(coefficients, offsets, size, periodic=periodic)
    assert float(encoding.alpha) == pytest.approx(abs(coefficients).sum())
    terms = [band(offset, size, periodic) for offset in offsets]
    assert_encodes(encoding, np.tensordot(coefficients, terms, 1), rng)


def test_a_simulator_takes_hundreds_of_bands(rng):
    coefficients, x = normal(rng, 300), torch.eye(2, dtype=F64)[:1]
    encoding = qa.BandedEncoding(coefficients, range(300), 2, periodic=True)
    y = qa.AffineLayer(2, 2, False, encoding=encoding, dtype=F64)(x)
    assert_close(y[0], np.array([coefficients[0::2].sum(), coefficients[1::2].sum()]))


@pytest.mark.parametrize(("periodic", "mode"), [(False, "zeros"), (True, "circular")])
def test_a_banded_layer_is_conv1d(periodic, mode):
    conv = torch.nn.Conv1d(1, 1, 5, padding=2, padding_mode=mode, bias=False, dtype=F64)
    encoding = qa.BandedEncoding(conv.weight[0, 0], range(-2, 3), 11, periodic=periodic)
    layer, x = qa.AffineLayer(11, 11, False, encoding=encoding, dtype=F64), doubles(3, 11)
    kernel = conv.weight.detach()[0, 0].requires_grad_()
    x.requires_grad_()
    expected = torch.func.functional_call(conv, {"weight": kernel[None, None]}, x[:, None])[:, 0]
    assert_same_function(layer(x), expected, [x, layer.coefficients], [x, kernel])


def test_thirty_qubits_take_few_gates():
    periodic = qa.BandedEncoding([0.25, 0.5, 0.25], [-1, 0, 1], 2**30, periodic=True)
    op = qa.Affine(qml.BasisState([1] * 30, range(30)), [(periodic, None)])
    # Two Fourier transforms, and a multiplexer over two wires on each data wire.
    assert cnots(lower(op.decomposition())) <= 2 * 30 * 29 + 4 * 30 + 10


def by_ndimage(coefficients, offsets, shape, periodic):
    """The matrix of a stencil. `correlate` has one mode, so periodic axes are padded first."""
    reach = np.abs(offsets).max()
    weights = np.zeros([2 * reach + 1] * len(shape), np.result_type(*coefficients))
    for coefficient, offset in zip(coefficients, offsets, strict=True):
        weights[tuple(reach + np.array(offset))] += coefficient
    margins = [(reach * wraps,) * 2 for wraps in np.broadcast_to(periodic, len(shape))]
    inside = tuple(slice(low, low + size) for (low, _), size in zip(margins, shape, strict=True))

    def image(x):
        grid = np.pad(x.reshape(shape), margins, mode="wrap")
        # `correlate` conjugates its weights.
        return scipy.ndimage.correlate(grid, weights.conj(), mode="constant")[inside].ravel()

    return np.array([image(x) for x in np.eye(math.prod(shape))]).T


def differentiable(coefficients, offsets, shape, periodic):
    terms = np.array([by_ndimage([1.0], [offset], shape, periodic) for offset in offsets])
    return torch.tensordot(coefficients, torch.tensor(terms), 1)


@pytest.mark.parametrize(
    ("shape", "offsets", "periodic"),
    [
        ((4, 4), CROSS, True),
        ((4, 2), CROSS, False),
        ((3, 5), CROSS, (True, False)),
        ((5, 3), DIAGONALS, (False, True)),
        ((3, 6), DIAGONALS, True),
        ((4, 3), DIAGONALS, False),
        ((1, 5), DIAGONALS, (True, False)),
        ((5, 1), CROSS, (False, True)),
        ((2, 3), [(2, -3), (-1, 4), (1, 0), (1, 0)], (False, True)),
        ((2, 3, 3), [(1, 1, -1), (0, -1, 1)], (False, True, False)),
        ((3, 1, 2, 3), [(1, 0, 0, -1), (-1, 1, 1, 0)], (True, True, False, False)),
        ((6,), [(1,), (-2,)], (True,)),
    ],
    ids=str,
)
def test_grids(rng, shape, offsets, periodic):
    coefficients = normal(rng, len(offsets), complex_=offsets is DIAGONALS)
    encoding = qa.BandedEncoding(coefficients, offsets, shape, periodic=periodic)
    assert_encodes(encoding, by_ndimage(coefficients, offsets, shape, periodic), rng)


def test_random_grids(rng):
    for _ in range(12):
        shape = (
            rng.integers(1, 8, rng.integers(2, 4)) if rng.random() < 0.3 else rng.integers(1, 8, 2)
        )
        offsets, periodic = rng.integers(-3, 4, (2, len(shape))), rng.random(len(shape)) < 0.5
        coefficients, x = normal(rng, 2), normal(rng, shape.prod())
        encoding = qa.BandedEncoding(coefficients, offsets, shape, periodic=periodic)
        expected = by_ndimage(coefficients, offsets, shape, periodic) @ x
        assert_close(result(qa.Affine(x, [(encoding, None)]), len(x)), expected)


@pytest.mark.parametrize(
    ("backend", "method"),
    [("lightning.qubit", "best"), ("lightning.qubit", "parameter-shift"), ("emulator", "best")],
)
def test_three_steps_on_a_grid_in_one_circuit(backend, method):
    grid = DIAGONALS, (3, 3), (False, True)
    encoding = qa.BandedEncoding([0.5, 0.0, -0.3], *grid[:2], periodic=grid[2])
    layer = qa.AffineLayer(9, 9, encoding=encoding, dtype=F64)
    sequence = qa.AffineSequence(*[layer] * 3, backend=backend, diff_method=method)
    x = doubles(9).requires_grad_()
    expected = recursion(x, [(differentiable(layer.coefficients, *grid), layer.bias)] * 3)
    assert_same_function(sequence(x), expected, [x, *layer.parameters()])


def test_two_steps_on_a_grid_in_the_template():
    grid = CROSS[1:], (2, 3), (True, False)
    (c,), x, b = leaves([0.5, 0.2, -0.3, 0.1]), doubles(6), doubles(6)
    op = qa.Affine(x, [(qa.BandedEncoding(c, *grid[:2], periodic=grid[2]), b)] * 2)
    device = qml.device("default.qubit", wires=op.wires)
    y = op.scale * qml.QNode(lambda: qml.apply(op) and qml.state(), device)()[:6].real
    assert_same_function(y, recursion(x, [(differentiable(c, *grid), b)] * 2), [c])


def test_a_grid_on_a_device_of_rotations_and_cnots():
    shots, coefficients, x = 100_000, [0.5, -0.3, 0.2], doubles(6)
    encoding = qa.BandedEncoding(coefficients, DIAGONALS, (2, 3))
    layer = qa.AffineLayer(
        6, 6, False, encoding=encoding, backend=Hardware(), shots=shots, dtype=F64
    )
    expected = by_ndimage(coefficients, DIAGONALS, (2, 3), False) @ x.numpy()
    assert_close(layer(x), expected, 5 * float(x.norm()) / shots**0.5)  # λ is ‖x‖.


def test_a_diffusion_coefficient_is_learned_without_joining_the_ends_of_rows():
    truth, x = [0.2] * 5, doubles(8, 12)
    target = x @ torch.tensor(by_ndimage(truth, CROSS, (3, 4), False)).T
    encoding = qa.BandedEncoding([1.0, 0, 0, 0, 0], CROSS, (3, 4))
    layer = qa.AffineLayer(12, 12, False, encoding=encoding, dtype=F64)
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.6)
    for _ in range(25):
        optimiser.zero_grad()
        (layer(x) - target).square().mean().backward()
        optimiser.step()
    assert_close(layer.coefficients, np.array(truth), 1e-3)


def test_five_points_on_a_billion_take_at_most_2000_cnots():
    stencil = qa.BandedEncoding([0.2] * 5, CROSS, (2**15, 2**15), periodic=True)
    op = qa.Affine(qml.BasisState([1] * 30, range(30)), [(stencil, None)])
    assert len(op.wires) == 33
    assert qa.resources(op).cnots == cnots(lower(op.decomposition())) <= 2000


@pytest.mark.parametrize(
    ("arguments", "periodic", "error", "message"),
    [
        (([1, 2], [0], 4), False, ValueError, "offsets must be 2 integers"),
        (([1], [0.5], 4), False, TypeError, "offsets must be 1 integers"),
        (([1], 0, 4), False, TypeError, "offsets"),
        (([], [], 4), False, ValueError, "coefficients must be a vector"),
        (([1], [0], 0), False, ValueError, "size"),
        (([1], [0], 4), "no", TypeError, "periodic"),
        (([1], [1], (4, 4)), False, ValueError, "tuples of 2 integers"),
        (([1], [(0, 1)], 16), False, ValueError, "offsets must be 1 integers"),
        (([1], [(0, 1)], (4, 0)), False, ValueError, r"size\[1\]"),
        (([1], [()], ()), False, ValueError, "no axis"),
        (([1], [(0, 1)], (4, 4)), [True], ValueError, "one for each axis"),
    ],
)
def test_bad_arguments(arguments, periodic, error, message):
    with pytest.raises(error, match=message):
        qa.BandedEncoding(*arguments, periodic=periodic)
