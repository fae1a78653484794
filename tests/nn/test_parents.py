"""Inside every torch module that holds an `nn.Linear`, a layer runs or the user is told."""

import copy
import inspect
import re
import warnings

import pennylane as qml
import pytest
import torch
from helpers import assert_close
from torch import nn

import qaffine_ml as qa

pytestmark = pytest.mark.filterwarnings("ignore:.*nested tensors")
SIZES = {"d_model": 4, "nhead": 2, "dim_feedforward": 4, "dropout": 0.0, "batch_first": True}
PADDING = torch.tensor([[False, False, False], [False, False, True]])
CAUSAL = torch.ones(3, 3, dtype=torch.bool).triu(1)
LABELS = torch.tensor([0, 1, 2, 3, 4, 0])


def encode(model, x, mask, padding):
    return model(x, mask, padding)


def decode(model, x, mask, padding):
    return model(x, x, mask, None, padding, padding)


# For each: how to make it, and how to call it on a batch of sequences with two masks.
HOLDERS = {
    "TransformerEncoderLayer": (lambda: nn.TransformerEncoderLayer(**SIZES), encode),
    "TransformerEncoder": (
        lambda: nn.TransformerEncoder(nn.TransformerEncoderLayer(**SIZES), 2),
        encode,
    ),
    "TransformerDecoderLayer": (lambda: nn.TransformerDecoderLayer(**SIZES), decode),
    "TransformerDecoder": (
        lambda: nn.TransformerDecoder(nn.TransformerDecoderLayer(**SIZES), 1),
        decode,
    ),
    "Transformer": (
        lambda: nn.Transformer(num_encoder_layers=1, num_decoder_layers=1, **SIZES),
        lambda model, x, mask, padding: model(x, x, mask, src_key_padding_mask=padding),
    ),
    "AdaptiveLogSoftmaxWithLoss": (
        lambda: nn.AdaptiveLogSoftmaxWithLoss(4, 5, [2], div_value=2),
        lambda model, x, *_: model(x.flatten(0, 1), LABELS).output,
    ),
}
SKIPPERS = {
    "MultiheadAttention": (
        lambda: nn.MultiheadAttention(4, 2, batch_first=True),
        lambda model, x, mask, padding: model(x, x, x, padding, attn_mask=mask)[0],
    ),
    "LinearCrossEntropyLoss": (
        lambda: nn.LinearCrossEntropyLoss(4, 5),
        lambda model, x, *_: model(x.flatten(0, 1), LABELS),
    ),
}
SKIPPERS = {name: case for name, case in SKIPPERS.items() if hasattr(nn, name)}
MASKS = [(None, None), (None, PADDING), (CAUSAL, PADDING)]


def test_these_are_all_of_torchs_modules_that_make_a_linear():
    kinds = [
        kind for kind in vars(nn).values() if isinstance(kind, type) and issubclass(kind, nn.Module)
    ]
    makers = {
        k.__name__ for k in kinds if re.search(r"= \w*Linear\(", inspect.getsource(k.__init__))
    }
    assert {"MultiheadAttention", "TransformerEncoderLayer"} <= makers <= {*HOLDERS, *SKIPPERS}


def by_hand(classical, kinds, device, encoding):
    """Put layers in without `convert` or `set_backend`, and give the classical model their A."""
    model, layers = copy.deepcopy(classical), []
    for name, linear in classical.named_modules():
        if type(linear).__name__ in kinds:
            shape = (linear.in_features, linear.out_features, linear.bias is not None)
            depth = {"depth": 1} if encoding == "ansatz" else {}
            layer = qa.AffineLayer(*shape, encoding=encoding, backend=device, **depth)
            linear.weight.data = layer.block_encoding().matrix().detach().float()
            linear.bias = layer.bias
            model.set_submodule(name, layer)
            layers.append(layer)
    return model, layers


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("how", ["convert", "dense", "ansatz"])
@pytest.mark.parametrize("name", HOLDERS)
def test_every_layer_runs_its_circuits(name, how, training):
    make, call = HOLDERS[name]
    device, classical, x = qml.device("lightning.qubit"), make(), torch.randn(2, 3, 4)
    if how == "convert":
        model = qa.convert(classical, backend=device)
    else:
        model, _ = by_hand(classical, ["Linear"], device, how)
    layers = sum(isinstance(module, qa.AffineLayer) for module in model.modules())
    for masks in MASKS:
        with (
            qml.Tracker(device) as tracker,
            torch.set_grad_enabled(training),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("error", RuntimeWarning)
            outputs = [call(m.train(training), x, *masks) for m in (model, classical)]
        assert_close(*outputs, 1e-4)
        assert tracker.totals["batches"] == layers


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("encoding", ["dense", "ansatz"])
@pytest.mark.parametrize("name", SKIPPERS)
def test_a_parent_that_never_calls_its_layer_is_named(name, encoding, training):
    make, call = SKIPPERS[name]
    classical, x = make(), torch.randn(2, 3, 4)
    kinds = ["Linear", "NonDynamicallyQuantizableLinear"]
    model, _ = by_hand(classical, kinds, "lightning.qubit", encoding)
    for masks in MASKS:
        with torch.set_grad_enabled(training):
            with pytest.warns(RuntimeWarning, match=f"{name} never calls its (out_proj|linear)"):
                output = call(model.train(training), x, *masks)
            assert_close(output, call(classical.train(training), x, *masks), 1e-5)


def test_jagged_tensors_keep_their_structure():
    linear = nn.Linear(4, 4)
    x = torch.nested.nested_tensor([torch.randn(2, 4), torch.randn(3, 4)], layout=torch.jagged)
    assert_close(
        (qa.AffineLayer.from_linear(linear)(x) + x).values(), (linear(x) + x).values(), 1e-6
    )


def test_a_layer_of_gates_has_no_weight_for_anyone_else():
    assert not hasattr(qa.AffineLayer(4, 4, encoding="ansatz"), "weight")
