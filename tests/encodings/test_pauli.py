"""Sums of Pauli words, against PennyLane's matrices."""

import warnings

import numpy as np
import pennylane as qml
import pytest
import torch
from gate_checks import assert_encodes
from helpers import assert_close, assert_same_function, doubles, leaves, normal, result

import qaffine_ml as qa
from qaffine_ml.encodings.pauli import on_register

F64 = torch.float64
WORDS = [qml.X(0) @ qml.Z(1), qml.Y(1), qml.Z(0)]
H = qml.X(0) @ qml.Z(1) + 0.5 * qml.Z(0)
X = np.array([1.0, 2.0, 3.0, 4.0])


@pytest.mark.parametrize(("count", "complex_"), [(1, False), (1, True), (3, False), (9, True)])
def test_pauli_sums(rng, count, complex_):
    strings = ["".join(rng.choice(list("IXYZ"), 3)) for _ in range(count)]
    words = [qml.prod(*(getattr(qml, c)(w) for w, c in enumerate(s))) for s in strings]
    coefficients = -normal(rng, count, complex_=complex_)
    hamiltonian = qml.Hamiltonian(coefficients, words)
    encoding = qa.PauliEncoding(hamiltonian)
    assert float(encoding.alpha) == pytest.approx(abs(coefficients).sum())
    assert encoding.ancillas == max(1, np.ceil(np.log2(count)))
    assert_encodes(encoding, qml.matrix(hamiltonian, range(3)), rng)


def test_a_wire_that_few_of_many_terms_touch(rng):
    words = [qml.Z(0)] * 15 + [qml.X(0) @ qml.Y(1), qml.Z(1)]
    hamiltonian = qml.Hamiltonian(normal(rng, 17), words)
    assert_encodes(qa.PauliEncoding(hamiltonian), qml.matrix(hamiltonian, range(2)), rng)


@pytest.mark.parametrize(
    ("hamiltonian", "coefficients"),
    [
        (qml.dot([2.0, 0.0, 1.0, -3.0], [qml.X(0), qml.Y(1), qml.X(0), qml.I(1)]), [2, 0, 1, -3]),
        (qml.Hamiltonian([0.0, 1.0, 1.0], [qml.Z(1), qml.Z(0), qml.Z(0)]), [0, 1, 1]),
        (2 * (qml.X(0) - 3 * qml.Z(1)) @ qml.Y(0), [2j, -6]),
        ((qml.X(1) @ qml.X(0) + 0.5 * qml.Z(0)).pauli_rep, [1, 0.5]),
        (qml.Y(1) @ qml.I(0), [1]),
    ],
)
def test_the_terms_keep_their_order_their_zeros_and_their_repeats(hamiltonian, coefficients):
    encoding = qa.PauliEncoding(hamiltonian)
    assert list(encoding.parameters) == ["coefficients"]
    assert_close(encoding.parameters["coefficients"], np.array(coefficients))
    assert_close(encoding.matrix(), qml.matrix(hamiltonian, [0, 1]))


def test_wire_labels():
    hamiltonian = qml.X("b") @ qml.Z(7) + 0.5 * qml.Y("a") @ qml.X(np.int64(2))
    encoding = qa.PauliEncoding(hamiltonian)
    assert_close(encoding.matrix(), qml.matrix(hamiltonian, [2, 7, "b", "a"]))
    register = ["a", "idle", 7, 2, "b"]
    assert_close(on_register(encoding, register).matrix(), qml.matrix(hamiltonian, register))
    with pytest.raises(ValueError, match=r"acts on \['b'\]"):
        on_register(encoding, register[:-1])


@pytest.mark.parametrize("wrap", [qa.PauliEncoding, lambda hamiltonian: hamiltonian])
@pytest.mark.parametrize("wires", [["anc", "q0", "q1"], ["anc", "q1", "q0"], [2, 1, 0]])
def test_the_template_puts_a_sum_on_the_wires_that_it_names(wrap, wires):
    first, second = sorted(wires[1:])
    hamiltonian = qml.X(second) + 0.5 * qml.Z(first)
    op = qa.Affine(X, [(wrap(hamiltonian), None)], wires)
    assert_close(result(op, 4), qml.matrix(hamiltonian, wires[1:]) @ X)


def test_an_encoded_sum_may_leave_a_named_data_wire_idle():
    hamiltonian = qml.X("q1") + 0.5 * qml.Z("q1")
    op = qa.Affine(X, [(qa.PauliEncoding(hamiltonian), None)], ["anc", "q0", "q1"])
    assert_close(result(op, 4), qml.matrix(hamiltonian, ["q0", "q1"]) @ X)


def test_encoded_sums_and_operators_agree_on_what_a_label_means():
    one, other = qml.X("b") + 0.5 * qml.Z("a"), qml.Z("a") - 0.3 * qml.Y("b")
    steps = [(qa.PauliEncoding(one), None), (qa.PauliEncoding(other), None)]
    order = ["b", "a"]
    assert_close(result(qa.Affine(X, steps), 4), qml.matrix(other @ one, order) @ X)
    order = ["a", "b"]
    start = qml.BasisState([1, 0], order)
    assert_close(result(qa.Affine(start, steps), 4), qml.matrix(other @ one, order)[:, 2])


class WithOwnGates(qa.PauliEncoding):
    def gates(self, ancilla_wires, data_wires):
        return super().gates(ancilla_wires, data_wires)


@pytest.mark.parametrize("kind", [qa.PauliEncoding, WithOwnGates])
def test_the_adjoint_of_an_encoded_sum_keeps_its_labels(kind):
    hamiltonian = 1j * qml.X("q1") + 0.5 * qml.Z("q0")
    op = qa.Affine(X, [(kind(hamiltonian).adjoint(), None)], ["anc", "q0", "q1"])
    assert_close(result(op, 4), qml.matrix(hamiltonian, ["q0", "q1"]).conj().T @ X)


@pytest.mark.parametrize("wrap", [qa.PauliEncoding, lambda hamiltonian: hamiltonian])
@pytest.mark.parametrize(
    "make",
    [
        lambda h: h**2,
        lambda h: qml.pow(h, 3),
        lambda h: qml.adjoint(1j * h),
        lambda h: qml.adjoint(h**2) @ qml.X(0),
        lambda h: qml.I(0) + 0.5 * h**2,
        lambda h: sum(h**k / (k + 1) for k in range(3)),
    ],
)
def test_powers_and_adjoints_of_a_sum(make, wrap):
    op = qa.Affine(X, [(wrap(make(H)), None)])
    assert_close(result(op, 4), qml.matrix(make(H), [0, 1]) @ X)


def test_the_square_of_a_trainable_sum_has_its_gradient():
    (c,) = leaves([0.7, 0.0, -0.4])
    matrix = (
        c[:, None, None] * torch.tensor(np.array([qml.matrix(w, [0, 1]) for w in WORDS]))
    ).sum(0)
    encoding = qa.PauliEncoding(qml.Hamiltonian(c, WORDS) ** 2)
    assert_same_function(encoding.matrix(), matrix @ matrix, [c])


def test_real_coefficients_that_are_stored_as_complex_make_a_real_layer():
    """`qml.from_qiskit_op` stores them so."""
    hamiltonian = qml.dot(np.array([0.5, -2.0], complex), [qml.X(0) @ qml.Z(1), qml.Z(0)])
    layer = qa.AffineLayer(4, 4, encoding=qa.PauliEncoding(hamiltonian), dtype=F64)
    x, matrix = doubles(3, 4), torch.tensor(qml.matrix(hamiltonian, [0, 1]).real)
    assert layer(x).dtype == layer.coefficients.dtype == F64
    assert_close(layer(x), x @ matrix.T + layer.bias)


@pytest.mark.parametrize("words", [WORDS, [qml.I(0), *WORDS[1:]]])
def test_a_coefficient_that_qml_dot_has_dropped_is_warned_of(words):
    with pytest.warns(UserWarning, match="qml.dot drops"):
        qa.PauliEncoding(qml.dot(*leaves([1.0, -0.3, 0.2]), words))


@pytest.mark.parametrize(
    "make",
    [
        lambda dt, c: qml.I(0) - dt * H,
        lambda dt, c: qml.I([0, 1]) - 0.1 * qml.Hamiltonian(c, WORDS),
        lambda dt, c: qml.I(0) - dt * H + dt**2 / 2 * H @ H,
        lambda dt, c: 1.0 * qml.Z(0) + dt * qml.X(0),
    ],
)
def test_a_constant_term_that_is_plainly_meant_is_not_warned_of(make):
    values = 0.1, [0.5, -0.3, 0.2]
    hamiltonian, constant = make(*leaves(*values)), make(*values)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        encoding = qa.PauliEncoding(hamiltonian)
    assert_close(encoding.matrix(), qml.matrix(constant, sorted(constant.wires)))


@pytest.mark.parametrize(
    ("hamiltonian", "error", "message"),
    [
        (np.eye(2), TypeError, "got ndarray.*pauli_decompose"),
        (qml.X(0) + qml.QFT([0, 1]), TypeError, "got QFT"),
        (qml.Hamiltonian([], []), ValueError, "at least one term"),
        (qml.s_prod([1, 2], qml.X(0)), ValueError, "one number"),
    ],
)
def test_bad_arguments(hamiltonian, error, message):
    with pytest.raises(error, match=message):
        qa.PauliEncoding(hamiltonian)
