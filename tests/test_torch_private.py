"""Each private part of torch that the package uses still does what it did. No other is used."""

import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook
from torch.utils.checkpoint import checkpoint

from qaffine_ml import _torch_private as private


def nothing(*args):
    pass


def test_unwrapped_shows_the_values_under_function_transforms():
    seen, x = [], torch.arange(4.0).reshape(2, 2)
    torch.vmap(torch.func.grad(lambda row: seen.append(private.unwrapped(row).tolist()) or row[0]))(
        x
    )
    assert seen == [x.tolist()]
    assert private.unwrapped(x) is x


def test_forward_hooks_are_listed_in_order():
    module = nn.Identity()
    module.register_forward_hook(repr)
    module.register_forward_pre_hook(nothing)
    module.register_forward_pre_hook(print, prepend=True, with_kwargs=True)
    assert private.forward_pre_hooks(module) == [print, nothing]
    assert private.forward_hooks(module) == [print, nothing, repr]


@pytest.mark.parametrize(
    "register", [register_module_forward_hook, register_module_forward_pre_hook]
)
def test_global_hooks_are_seen(register):
    with register(nothing):
        assert private.has_global_forward_hooks()
    assert not private.has_global_forward_hooks()


def test_dropped_backward_hooks_do_not_fire():
    module, fired = nn.Tanh(), []
    module.register_full_backward_hook(lambda *_: fired.append("after"))
    module.register_full_backward_pre_hook(lambda *_: fired.append("before"))
    for _ in range(2):
        module(torch.ones((), requires_grad=True)).backward()
        private.drop_backward_hooks(module)
    assert fired == ["before", "after"]


@pytest.mark.parametrize("reentrant", [False, True])
def test_both_passes_of_a_checkpoint_see_the_same_record(reentrant):
    seen = []

    def function(x):
        seen.append(private.running_checkpoints())
        return x.sin()

    x = torch.ones((), requires_grad=True)
    y, _ = (checkpoint(function, x, use_reentrant=reentrant) for _ in range(2))
    y.backward(retain_graph=True)
    y.backward()
    function(x)
    first, other, second, third, outside = seen
    assert first.first == [second.repeated] == [third.repeated] != other.first
    assert second.backward_pass != third.backward_pass
    assert first.repeated is outside.repeated is None
    assert second.first == outside.first == []
    assert private.is_reentrant_checkpoint(second.repeated) == reentrant
    assert private.is_reentrant_checkpoint(y.grad_fn) == reentrant


def test_no_other_file_reads_frames_or_torchs_private_parts():
    pattern = r"_getframe|currentframe|f_back|debug_unwrap|torch\._|torch\.jit\.\w+\(|\._\w+_hooks"
    own = Path(private.__file__)
    files = own.parent.rglob("*.py")
    assert [f for f in files if re.search(pattern, f.read_text(encoding="utf-8"))] == [own]
