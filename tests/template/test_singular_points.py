"""A template's gradient is right or raises, at special points and for any measurement.

Each random case follows from one integer, which its failure names. `QAFFINE_CASES` sets how many
run and `QAFFINE_FIRST_CASE` where they start.
"""

import os
import traceback
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import ROTATIONS_AND_CNOTS, assert_close, finite_differences, leaves, normal

import qaffine_ml as qa

CASES = int(os.environ.get("QAFFINE_CASES", "80"))
FIRST = int(os.environ.get("QAFFINE_FIRST_CASE", "0"))
GATES = ROTATIONS_AND_CNOTS | {"GlobalPhase"}
TRANSFORMS = [
    qml.compile,
    partial(qml.transforms.decompose, gate_set=GATES),
    partial(qml.transforms.decompose, gate_set=GATES | {"Tangent"}),
    lambda node: qml.transforms.merge_rotations(qml.transforms.decompose(node, max_expansion=1)),
    qml.transforms.split_non_commuting,
    qml.defer_measurements,
    qml.simplify,
]


def pick(rng, *options):
    return options[rng.integers(len(options))]


def vector(rng, size, complex_):
    values = normal(rng, size, complex_=complex_)
    return pick(rng, values, values, 0 * values, values * (rng.random(size) < 0.5), values**0)


def matrix(rng, shape, complex_):
    values = normal(rng, *shape, complex_=complex_)
    left, singular, right = np.linalg.svd(values, full_matrices=False)
    tied = left * rng.choice([0, 0.5, 1], len(singular)) @ right
    return pick(rng, values, values, left @ right, np.eye(*shape) + 0 * values, tied, 0 * values)


def random_template(rng):
    """The values, and a function from them to the template."""
    qubits = pick(rng, 1, 1, 2)
    size, data = 2**qubits, [f"data {i}" for i in range(qubits)]
    words = [qml.X(data[0]), qml.Z(data[-1]), qml.Y(data[0])]
    count = pick(rng, 2, 3)
    kinds = {
        "dense": lambda a: a,
        "diagonal": qa.DiagonalEncoding,
        "circulant": qa.CirculantEncoding,
        "band": lambda c: qa.BandedEncoding(c, range(count), size, periodic=True),
        "paulis": lambda c: qml.Hamiltonian(c, words[:count]),
    }
    values, makers = [vector(rng, size, rng.random() < 0.2)], []
    for _ in range(pick(rng, 1, 1, 1, 2)):
        kind, complex_ = pick(rng, "dense", "dense", *kinds), rng.random() < 0.3
        length = count if kind in ("band", "paulis") else size
        a = (
            matrix(rng, (size, size), complex_)
            if kind == "dense"
            else vector(rng, length, complex_)
        )
        source = rng.random() < 0.3
        values += [a, vector(rng, 1 if source else size, rng.random() < 0.2)]
        as_circuit = lambda factor: qml.s_prod(factor[0], qml.RY(0.8, data[0]))  # noqa: E731
        makers += [kinds[kind], as_circuit if source else pick(rng, lambda b: b, lambda _: None)]
    weighting = pick(rng, "optimal", "optimal", "hadamard")

    def make(values, wires):
        items = [maker(value) for maker, value in zip(makers, values[1:], strict=True)]
        steps = list(zip(items[::2], items[1::2], strict=True))
        return qa.Affine(values[0], steps, wires, weighting=weighting)

    # The wires are those of general values, so the circuit exists on both sides of these.
    general = [normal(rng, *value.shape) for value in values]
    ancillas = len(fitting(make, general, data).ancilla_wires)
    return values, partial(make, wires=[*range(ancillas), *data])


def fitting(make, values, data):
    for ancillas in range(10):
        try:
            return make(values, [*range(ancillas), *data])
        except ValueError as error:
            if "wires must name" not in str(error):
                raise
    raise AssertionError("No number of wires fits.")


def random_loss(rng, op):
    """A measurement, a function of its result and the scale, and whether that sees only y."""
    size, weights = 2 ** len(op.data_wires), torch.tensor(normal(rng, 2 ** len(op.wires)))
    word = qml.prod(*(pick(rng, qml.I, qml.Z, qml.Z, qml.X, qml.Y)(wire) for wire in op.wires))
    on_data = pick(rng, qml.Z, qml.X)(op.wires[-1])
    good = weights[:size]
    return pick(
        rng,
        (partial(qml.expval, word), lambda value, _: value, False),
        (partial(qml.expval, on_data), lambda value, _: value, False),
        (partial(qml.var, on_data), lambda value, scale: value * scale, False),
        (qml.probs, lambda probs, _: probs @ weights, False),
        (qml.probs, lambda probs, _: probs[:size] @ good, False),
        (qml.probs, lambda probs, scale: probs @ weights * scale**2, False),
        (qml.probs, lambda probs, scale: probs[:size] @ good * scale**2, True),
        (qml.state, lambda state, _: (state * (1 + 2j)).real @ weights, False),
        (qml.state, lambda state, scale: (state[:size] * (1 + 2j)).real @ good * scale, True),
    )


def is_merging_fault(error):
    """PennyLane's `merge_rotations` cannot add a torch angle to a constant one before it."""
    frames = traceback.extract_tb(error.__traceback__)
    return "Can't call numpy()" in str(error) and any(f.name == "merge_rotations" for f in frames)


def test_the_fault_in_merging_is_pennylanes_own_and_has_a_way_round():
    angle = torch.tensor(0.2, requires_grad=True)
    tape = qml.tape.QuantumScript([qml.RY(0.3, 0), qml.RY(angle, 0)])
    with pytest.raises(RuntimeError) as caught:
        qml.compile(tape)
    assert is_merging_fault(caught.value)
    (kept,), _ = qml.compile(tape, pipeline=[qml.transforms.cancel_inverses])
    assert kept.operations[1].data[0] is angle


def gradient_case(rng):
    """Whether the gradient was given, and not refused."""
    values, make = random_template(rng)
    trained = rng.random(len(values)) < 0.5
    trained[rng.integers(2)] = True
    op = make(values)
    measure, reduce, sees_only_y = random_loss(rng, op)
    device, method = pick(rng, *[("default.qubit", "backprop")] * 5, ("lightning.qubit", "adjoint"))
    if getattr(measure, "func", None) is not qml.expval:
        device, method = "default.qubit", "backprop"
    transform = pick(rng, *[None] * 2 * len(TRANSFORMS), *TRANSFORMS)
    before = [qml.RX(0.7, pick(rng, *op.wires))] if rng.random() < 0.15 else []
    wrap = qml.adjoint if rng.random() < 0.1 else None

    def loss(values, device="lightning.qubit", method=None, transform=None):
        op = make(values)

        @qml.qnode(qml.device(device, wires=op.wires), diff_method=method)
        def circuit():
            for gate in [*before, wrap(op) if wrap else op]:
                qml.apply(gate)
            return measure()

        result = (transform(circuit) if transform else circuit)()
        return reduce(
            result if torch.is_tensor(result) else torch.tensor(np.array(result)), op.scale
        )

    inputs = [torch.tensor(v, requires_grad=bool(t)) for v, t in zip(values, trained, strict=True)]
    try:
        value = loss(inputs, device, method, transform)
    except RuntimeError as error:
        if not is_merging_fault(error):
            raise
        return False
    centre = float(loss(values))
    wanted = [tensor for tensor in inputs if tensor.requires_grad and rng.random() < 0.8]
    wanted = wanted or [tensor for tensor in inputs if tensor.requires_grad]
    try:
        grads = torch.autograd.grad(value, wanted, materialize_grads=True)
    except NotImplementedError:
        assert before or wrap or transform or not sees_only_y
        return False
    if op.scale == 0 and not sees_only_y:  # There is no y/λ, so any state would do.
        return False
    # A trainable zero matrix gets a weight of 1e-7, whose root shows in the failed branches.
    assert_close(value.item(), centre, (1e-6 if sees_only_y else 3e-3) * (1 + abs(centre)))
    moves = {id(t): normal(rng, *t.shape, complex_=t.is_complex()) for t in wanted}
    slope = sum(np.vdot(g.numpy(), moves[id(t)]).real for g, t in zip(grads, wanted, strict=True))

    def miss(step):
        moved = [v + step * moves.get(id(t), 0) for v, t in zip(values, inputs, strict=True)]
        return abs((float(loss(moved)) - centre) / step - slope)

    # A failed branch holds √(1 − σ²), which rounds to 1e-8 at σ = 1. A longer step sees past that.
    for side in (1, -1):
        assert any(miss(side * step) <= 5e-3 * (1 + abs(slope)) for step in (1e-5, 1e-4))
    return True


def test_a_zero_x_and_a_zero_a_together_have_no_gradient_in_the_failed_branches():
    x, a = (torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in (2, (2, 2)))
    op = qa.Affine(x, [(a, np.array([0.6, 0.8]))], range(3), weighting="hadamard")
    tape = qml.tape.QuantumScript([op], [qml.state()])
    (whole,) = qml.execute([tape], qml.device("default.qubit", wires=3), diff_method="backprop")
    with pytest.raises(NotImplementedError, match="gives a zero"):
        (whole.real @ torch.arange(8.0).double()).backward(retain_graph=True)


@pytest.mark.parametrize(("weighting", "corner"), [("hadamard", 0.0), ("optimal", 0.7)])
def test_an_x_that_a_maps_to_zero_has_no_gradient_across_the_branches(weighting, corner):
    """⟨X⟩ of the ancilla pairs Ax with a failed branch whose sign follows that of det A."""
    a = torch.tensor([[0, 0], [0, corner]], dtype=torch.float64, requires_grad=True)
    op = qa.Affine([1.0, 0.0], [(a, None)], range(2), weighting=weighting)
    tape = qml.tape.QuantumScript([op], [qml.expval(qml.X(0))])
    (value,) = qml.execute([tape], qml.device("default.qubit", wires=2), diff_method="backprop")
    with pytest.raises(NotImplementedError):
        value.backward()


def test_gradients_match_both_one_sided_differences_or_raise():
    given = 0
    for case in range(FIRST, FIRST + CASES):
        try:
            given += gradient_case(np.random.default_rng(case))
        except Exception as error:
            raise AssertionError(f"QAFFINE_FIRST_CASE={case} fails.") from error
    assert CASES < 50 or 0.2 * CASES < given < 0.8 * CASES


def measured(op, measure, transform=lambda node: node):
    device = qml.device("default.qubit", wires=op.wires)
    return transform(qml.QNode(lambda: qml.apply(op) and measure(), device))()


@pytest.mark.parametrize("x", [[0.6, 0.8], [1.0, 1.0]])
@pytest.mark.parametrize(
    ("value", "step", "wires"),
    [
        (np.eye(2), lambda a: (a, None), [0, 1]),
        (np.eye(2), lambda a: (a, None), None),
        ([0.0, 0.0], lambda b: (np.eye(2), b), None),
        (0.0, lambda factor: (np.eye(2), factor * qml.H(0)), None),
        ([1.0, -1.0], lambda d: (qa.DiagonalEncoding(d), None), None),
        ([1.0, 0.0], lambda c: (qml.Hamiltonian(c, [qml.Z(0), qml.X(0)]), None), None),
    ],
)
def test_a_measurement_of_all_branches_is_refused_at_a_kink(x, value, step, wires):
    """From x = (1, 1) the expectation is zero, which hides its dependence on the scale."""
    op = qa.Affine(x, [step(*leaves(value))], wires)
    loss = measured(op, lambda: qml.expval(qml.Z(op.wires[-1])))
    with pytest.raises(NotImplementedError, match="gradient of Affine is not defined"):
        loss.backward()


def test_the_success_probability_is_refused_and_a_ratio_is_right():
    a, b = inputs = leaves(np.eye(2), [0.0, 0.0])
    x = torch.tensor([0.6, 0.8], dtype=torch.float64)
    good = measured(qa.Affine(x, [(a, b)], range(3)), qml.probs)[:2]
    with pytest.raises(NotImplementedError, match="not defined"):
        good.sum().backward(retain_graph=True)
    y = a @ x + b
    ratios = good[0] / good.sum(), y[0] ** 2 / y.square().sum()
    assert_close(*(torch.autograd.grad(ratio, inputs) for ratio in ratios), 1e-8)


def test_the_scale_may_come_from_a_second_template_on_the_same_tensors():
    a, b = inputs = leaves(np.eye(2), [0.0, 0.0])
    for _ in range(2):  # The graph of the first round is still alive in the second.
        first, second = (qa.Affine([0.6, 0.8], [(a, b)]) for _ in range(2))
        y = first.scale * measured(second, qml.state)[1].real
        assert_close(
            torch.autograd.grad(y, inputs), [np.outer([0, 1], [0.6, 0.8]), np.array([0, 1])], 1e-8
        )


def test_a_kink_is_refused_under_autograd():
    def loss(a):
        return measured(qa.Affine([0.6, 0.8], [(a, None)], [0, 1]), qml.probs)[0]

    with pytest.raises(NotImplementedError, match="not defined"):
        qml.grad(loss)(qml.numpy.eye(2))


def test_a_matrix_that_stays_unitary_on_wires_without_its_ancilla(rng):
    (generator,) = inputs = leaves(normal(rng, 4, 4))

    def loss():
        rotation = torch.matrix_exp(generator - generator.T)
        op = qa.Affine([1.0, 2.0, 3.0, 4.0], [(rotation, None)], wires=[0, 1])
        return measured(op, lambda: qml.expval(qml.Z(0)))

    assert_close(torch.autograd.grad(loss(), inputs), finite_differences(loss, inputs), 1e-7)


@pytest.mark.parametrize("transform", [qml.compile, TRANSFORMS[1]])
def test_transforms_at_a_kink_keep_the_values_and_say_how_to_keep_the_gradient(transform):
    a, b = leaves(np.eye(2), [0.0, 0.0])
    op = qa.Affine([0.6, 0.8], [(a, b)])
    y = op.scale * measured(op, qml.state, transform)[:2]
    assert_close(y, np.array([0.6, 0.8]))
    with pytest.raises(NotImplementedError, match=r"'Tangent'.*gate_set or basis_set"):
        y[1].real.backward()


@pytest.mark.parametrize(
    "transform", [partial(qml.compile, basis_set=GATES | {"Tangent"}), TRANSFORMS[2]]
)
def test_transforms_that_keep_the_tangent_keep_the_gradient(transform):
    a, b = inputs = leaves(np.eye(2), [0.0, 0.0])
    op = qa.Affine([0.6, 0.8], [(a, b)])
    y = op.scale * measured(op, qml.state, transform)[1].real
    assert_close(
        torch.autograd.grad(y, inputs), [np.outer([0, 1], [0.6, 0.8]), np.array([0, 1])], 1e-8
    )
