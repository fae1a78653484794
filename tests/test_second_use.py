"""Random models through random moves, beside a twin in plain torch.

Many faults show only on a second use: a second step, a reload, a copy, a replaced part. After each
move, the outputs and the gradients must be the twin's, and the quote must be the bill.

Each case follows from one integer, which its failure names with its moves. `QAFFINE_CASES` and
`QAFFINE_FIRST_CASE` work as in `test_properties.py`, but a case here counts as `WEIGHT` of those.
"""

import copy
import io
import os
import shutil
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import assert_close, doubles
from torch import nn
from torch.nn import functional

import qaffine_ml as qa

WEIGHT, MOVES_A_CASE = 25, 7
CASES = int(os.environ.get("QAFFINE_CASES", "400")) // WEIGHT
FIRST = int(os.environ.get("QAFFINE_FIRST_CASE", "0"))
DOUBLE = {"dtype": torch.float64}
WIDTH = 4
PAULIS = (qml.X(0), qml.Z(0) @ qml.Z(1), qml.X(1))


class Noiseless(qml.devices.Device):
    """Takes gates and shots as a chip does, and counts them, but replies without shot noise."""

    def __init__(self):
        super().__init__(wires=14)
        self.ran = Counter()

    def preprocess_transforms(self, execution_config=None):
        def only_probabilities(tape):
            if not isinstance(tape.measurements[0], qml.measurements.ProbabilityMP):
                raise qml.exceptions.DeviceError("It gives only probabilities.")
            return [tape], lambda results: results[0]

        return qml.CompilePipeline(qml.transform(only_probabilities))

    def execute(self, circuits, execution_config=None):
        shots = sum(tape.shots.total_shots for tape in circuits)
        self.ran.update(circuits=len(circuits), shots=shots, jobs=1)
        return qml.device("lightning.qubit").execute([tape.copy(shots=None) for tape in circuits])


class Part(NamedTuple):
    """How to make a module, and its twin: a function of the parameters, by name, and of x."""

    name: str
    make: object
    twin: object
    tiles: bool = False


def pick(rng, *options):
    return options[rng.integers(len(options))]


def within(parameters, prefix):
    start = f"{prefix}."
    return {k.removeprefix(start): v for k, v in parameters.items() if k.startswith(start)}


def affine(rng, inputs=WIDTH, outputs=WIDTH, kinds=None):
    kinds = kinds or ("dense", "dense", "diagonal", "circulant", "banded", "pauli")
    kind, bias = pick(rng, *kinds) if inputs == outputs else "dense", bool(rng.random() < 0.7)

    def encoding():
        if kind == "banded":
            return qa.BandedEncoding(doubles(3) / 2, [-1, 0, 1], WIDTH, periodic=False)
        if kind == "pauli":
            return qa.PauliEncoding(qml.dot(doubles(3) / 2, PAULIS))
        return kind

    def matrix(values):
        if kind == "diagonal":
            return torch.diag(values)
        if kind == "circulant":
            return torch.stack([values.roll(shift) for shift in range(inputs)], dim=1)
        if kind == "dense":
            return values
        terms = [np.eye(WIDTH, k=offset) for offset in (-1, 0, 1)]
        if kind == "pauli":
            terms = [qml.matrix(word, wire_order=[0, 1]).real for word in PAULIS]
        return torch.einsum("t,tij->ij", values, torch.tensor(np.array(terms, dtype=float)))

    def twin(parameters, x):
        (values,) = (value for name, value in parameters.items() if name != "bias")
        return functional.linear(x, matrix(values), parameters.get("bias"))

    def make():
        return qa.AffineLayer(inputs, outputs, bias, encoding=encoding(), **DOUBLE)

    return Part(kind, make, twin, tiles=kind == "dense")


def gated(rng, inputs=WIDTH, outputs=WIDTH):
    def twin(parameters, x):
        value, gate = (within(parameters, factor) for factor in ("value", "gate"))
        return functional.linear(x, **value) * functional.linear(x, **gate)

    return Part("gated", lambda: qa.GatedLayer(inputs, outputs, **DOUBLE), twin)


def sequence(rng):
    kind = pick(rng, "plain", "tied", "balanced", "gated")
    if kind == "gated":
        parts = [affine(rng, WIDTH, 2), gated(rng, 2, 2), affine(rng, 2, WIDTH)]
    else:
        kinds = ("dense", "diagonal") if kind == "balanced" else None
        parts = [affine(rng, kinds=kinds) for _ in range(1 if kind == "tied" else 2)]
    order = [0, 0] if kind == "tied" else range(len(parts))

    def make():
        layers = [part.make() for part in parts]
        return qa.AffineSequence(*(layers[i] for i in order), balance=kind == "balanced")

    def twin(parameters, x):
        for i in order:
            x = parts[i].twin(within(parameters, i), x)
        return x

    return Part(f"{kind} sequence of {'+'.join(part.name for part in parts)}", make, twin)


def convolution(rng):
    """It reads a row as two channels of two entries, or as an image of two by two."""
    if rng.random() < 0.5:
        shape, kinds, arguments = (2, 2), (qa.AffineConv1d, nn.Conv1d), (2, 2, 3)
        mode = pick(rng, "zeros", "circular", "replicate")
        options = {"padding": 1, "padding_mode": mode, "groups": pick(rng, 1, 2)}
    else:
        shape, kinds, arguments = (1, 2, 2), (qa.AffineConv2d, nn.Conv2d), (1, 2, (2, 1))
        options = {"bias": pick(rng, True, False)}

    def around(kind):
        layer = kind(*arguments, **options, **DOUBLE)
        return nn.Sequential(nn.Unflatten(1, shape), layer, nn.Flatten())

    def twin(parameters, x):
        return torch.func.functional_call(around(kinds[1]), parameters, x)

    return Part(f"{kinds[0].__name__}{options}", lambda: around(kinds[0]), twin, tiles=True)


def random_part(rng):
    return pick(rng, affine, affine, affine, gated, sequence, sequence, convolution)(rng)


def through_a_file(value, **options):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **options)


class Case:
    """A model, the twin's own copies of its parameters, and the moves that a user may make."""

    def __init__(self, rng, folder):
        self.rng, self.folder, self.log = rng, folder, []
        self.parts = [random_part(rng) for _ in range(pick(rng, 1, 1, 2))]
        self.model, self.twin = self.new_model(), {}
        self.copy_to_twin()
        self.checkpoint = through_a_file(self.model.state_dict())
        self.options = {}
        self.move_to_a_backend()

    def new_model(self):
        return nn.Sequential(*(nn.Sequential(part.make(), nn.Tanh()) for part in self.parts))

    def copy_to_twin(self, prefix=""):
        """The twin takes over the parameters that are new. Those under `prefix` are."""
        self.twin = {
            name: value.detach().clone().requires_grad_(value.requires_grad)
            if name.startswith(prefix)
            else self.twin[name]
            for name, value in self.model.named_parameters()
        }
        self.new_optimisers()

    def new_optimisers(self):
        both = (self.model.parameters(), self.twin.values())
        self.optimisers = [torch.optim.SGD(parameters, 0.1, momentum=0.5) for parameters in both]

    def connect(self, model, **more):
        """Give a model the chosen backend, with a new meter."""
        self.meter = qa.Budget()
        for index in range(len(self.parts)):
            self.connect_part(model, index, **more)

    def connect_part(self, model, index, **more):
        options = {"journal": None, "mitigation": None, "pack": False} | self.options | more
        if not self.parts[index].tiles:
            options |= {"tile": None, "gather": False}
        meter = None if options["backend"] == "emulator" else self.meter
        qa.set_backend(model[index], **options, budget=meter)

    def spent(self):
        meter = self.meter
        return Counter(
            circuits=meter.circuits_spent, shots=meter.shots_spent, jobs=meter.jobs_spent
        )

    def check(self, x=None):
        """Run a forward and a backward pass, and compare them with the twin and with the quote."""
        if x is None:
            x = doubles(pick(self.rng, 1, 2, *[] if self.is_on_chip else [9]), WIDTH)
            x = (x * (torch.rand(x.shape) < 0.8)).requires_grad_(pick(self.rng, True, False))
        same_x, cotangent = x.detach().requires_grad_(x.requires_grad), doubles(*x.shape)
        expected = same_x
        for index, part in enumerate(self.parts):
            expected = part.twin(within(self.twin, f"{index}.0"), expected).tanh()

        for optimiser in self.optimisers:
            optimiser.zero_grad()
        chip = self.options["backend"] if self.is_on_chip else Noiseless()
        chip.ran.clear()
        before = self.spent()
        quote = qa.resources(self.model, x, backward=True)
        assert (self.spent(), chip.ran) == (before, {}), "Pricing has sent something."
        actual = self.model(x)
        if expected.requires_grad:
            torch.autograd.backward([actual, expected], [cotangent, cotangent])

        assert_close(actual, expected, 1e-7)
        ours = dict(self.model.named_parameters())
        for mine, theirs in [(x, same_x), *((ours[name], self.twin[name]) for name in self.twin)]:
            assert_close(mine, theirs, 1e-7)
            assert (mine.grad is None) == (theirs.grad is None)
            if theirs.grad is not None:
                assert_close(mine.grad, theirs.grad, 1e-6)
        self.check_bill(quote, before)
        assert chip.ran == self.spent() - before or not self.is_on_chip

    def check_bill(self, quote, before):
        if self.options["backend"] == "emulator":  # It sends nothing, and quotes for a simulator.
            return
        quoted = Counter(circuits=quote.circuits, shots=quote.shots, jobs=quote.jobs)
        bill = self.spent() - before
        # After a layer with shots, a quote counts the tiles of zeros too, as noise may fill them.
        # Padding stays zero, so there the quote is only a bound.
        has_padding = any("'zeros'" in part.name for part in self.parts[1:])
        if has_padding and "shots" in self.options:
            assert quoted >= bill
        else:
            assert quoted == bill

    @property
    def is_on_chip(self):
        return isinstance(self.options["backend"], Noiseless)

    def train(self):
        for optimiser in self.optimisers:
            optimiser.step()

    def move_to_a_backend(self, backend=None):
        rng = self.rng
        backend = backend or pick(rng, "emulator", "lightning.qubit", "default.qubit", "chip")
        tile = pick(rng, None, None, 2, (4, 2))
        self.options = {
            "backend": backend,
            "tile": tile,
            "gather": bool(tile and rng.random() < 0.3),
        }
        self.options["diff_method"] = pick(rng, "best", "best", "closed-form")
        if rng.random() < 0.3:  # Their noise is far below the tolerance.
            self.options["shots"] = 10**18
        if backend == "chip":
            self.options |= {
                "backend": Noiseless(),
                "shots": 10**12,
                "pack": pick(rng, False, True),
            }
            if tile and rng.random() < 0.15 and all(part.tiles for part in self.parts):
                self.options["mitigation"] = "calibrate"
        self.log.append(str(self.options))
        self.connect(self.model)

    def apply_a_plan(self):
        self.move_to_a_backend("chip")
        plan = qa.plan(self.model, self.options["backend"], doubles(2, WIDTH), error=1e-3)
        plan.apply(budget=self.meter)

    def load_into_a_new_model(self):
        state, self.model = through_a_file(self.model.state_dict()), self.new_model()
        self.connect(self.model)
        self.model.load_state_dict(state, assign=pick(self.rng, False, True))
        for name, parameter in self.model.named_parameters():
            parameter.requires_grad_(self.twin[name].requires_grad)
        self.new_optimisers()

    def go_back_to_the_checkpoint(self):
        self.model.load_state_dict(self.checkpoint)
        for name, parameter in self.twin.items():
            parameter.detach().copy_(self.checkpoint[name])

    def pickle_the_model(self):
        """A model and its budget are saved together. A device object is left out of the file."""
        self.model, self.meter = through_a_file((self.model, self.meter), weights_only=False)
        if self.is_on_chip:
            with pytest.raises(RuntimeError, match="saved without its device"):
                self.model(doubles(1, WIDTH))
            self.connect(self.model)
        self.new_optimisers()

    def copy_the_model(self):
        original, self.model = self.model, copy.deepcopy(self.model)
        for parameter in original.parameters():
            parameter.detach().fill_(torch.nan)
        self.new_optimisers()

    def replace_a_part(self):
        index = int(self.rng.integers(len(self.parts)))
        self.parts[index] = random_part(self.rng)
        self.log.append(self.parts[index].name)
        self.model[index][0] = self.parts[index].make()
        self.connect_part(self.model, index, mitigation=None)
        self.options.pop("mitigation", None)
        self.copy_to_twin(f"{index}.")
        self.checkpoint = through_a_file(self.model.state_dict())

    def replace_an_inner_layer(self):
        """One of a gated layer or of a sequence. The outer layer's backend must still hold."""
        index = int(self.rng.integers(len(self.parts)))
        outer, donor = self.model[index][0], self.parts[index].make()
        if isinstance(outer, qa.GatedLayer | qa.AffineSequence):
            name, layer = pick(self.rng, *donor.named_children())
            setattr(outer, name, layer)
            self.copy_to_twin(f"{index}.0.{name}.")

    def replace_a_parameter(self):
        name = pick(self.rng, *self.twin)
        owner, _, attribute = name.rpartition(".")
        values = torch.randn_like(self.twin[name]) / 2
        setattr(self.model.get_submodule(owner), attribute, nn.Parameter(values))
        self.copy_to_twin(name)

    def edit_a_parameter_behind_autograd(self):
        name = pick(self.rng, *self.twin)
        for parameter in (self.model.get_parameter(name), self.twin[name]):
            parameter.data.mul_(-1.5)

    def freeze_or_thaw_a_parameter(self):
        name = pick(self.rng, *self.twin)
        for parameter in (self.model.get_parameter(name), self.twin[name]):
            parameter.requires_grad_(not parameter.requires_grad)

    def evaluate_without_gradients(self):
        x, before = doubles(1, WIDTH), self.spent()
        with pick(self.rng, torch.no_grad, torch.inference_mode)():
            quote = qa.resources(self.model, x)
            self.model(x)
        self.check_bill(quote, before)

    def restart_with_a_journal(self):
        """A new model with the same parameters gets the same step for nothing."""
        self.move_to_a_backend("chip")
        journal, x = self.folder / f"{len(self.log)}.db", doubles(1, WIDTH)
        self.connect(self.model, journal=journal)
        first = self.model(x.requires_grad_())
        first.sum().backward()

        self.load_into_a_new_model()
        self.connect(self.model, journal=shutil.copy(journal, f"{journal}-restarted"))
        again = self.model(x)
        again.sum().backward()
        assert not +self.spent()
        assert_close(again, first, 1e-12)


MOVES = [
    *[Case.train] * 4,
    *[Case.move_to_a_backend] * 2,
    Case.apply_a_plan,
    Case.load_into_a_new_model,
    Case.go_back_to_the_checkpoint,
    Case.pickle_the_model,
    Case.copy_the_model,
    Case.replace_a_part,
    Case.replace_an_inner_layer,
    Case.replace_a_parameter,
    Case.edit_a_parameter_behind_autograd,
    Case.freeze_or_thaw_a_parameter,
    Case.evaluate_without_gradients,
    Case.restart_with_a_journal,
]


@pytest.mark.parametrize("seed", range(FIRST, FIRST + CASES))
def test_a_model_follows_its_twin(seed, tmp_path):
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="error"):
        case = Case(rng, tmp_path)
        case.log.insert(0, " and ".join(part.name for part in case.parts))
        try:
            case.check()
            for _ in range(MOVES_A_CASE):
                move = pick(rng, *MOVES)
                case.log.append(move.__name__)
                move(case)
                case.check()
        except Exception as error:
            error.add_note(f"Case {seed}: {'; '.join(case.log)}")
            raise
