"""The forward and the backward pass on a backend, as torch autograd functions.

Torch sees only the tensors that a function gets as arguments. So each function takes a problem for
its structure, and then that problem's values in the order of `Problem.named_tensors`.
"""

from typing import Any, NoReturn

import torch
from torch import Tensor

from qaffine_ml._checks import is_finite
from qaffine_ml._queuing import without_queuing
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.gradients.pullback import pullback
from qaffine_ml.nn.settings import Settings
from qaffine_ml.readout.forward import output_batch


class SliceBySlice(torch.autograd.Function):
    """An autograd function that `torch.vmap` calls once for each slice of its arguments."""

    @classmethod
    def vmap(cls, info: Any, in_dims: Any, *arguments: Any) -> Any:
        def slice_of(i: int) -> list[Any]:
            pairs = zip(arguments, in_dims, strict=True)
            return [a.select(dim, i) if isinstance(dim, int) else a for a, dim in pairs]

        results = zip(*(cls.apply(*slice_of(i)) for i in range(info.batch_size)), strict=True)
        stacked = tuple(None if parts[0] is None else torch.stack(parts) for parts in results)
        return stacked, tuple(None if tensor is None else 0 for tensor in stacked)

    @staticmethod
    def jvp(ctx: Any, *_: Tensor) -> NoReturn:
        raise NotImplementedError(
            "Forward-mode derivatives do not come from circuits. Use diff_method='closed-form'."
        )


class Forward(SliceBySlice):
    """Measure a problem on the layer's backend.

    It returns y, or `None` if that was not measured, and then the three fields of the `Estimate`.
    Only y has a gradient. With `signed`, y is measured whatever the layer's read-out is.
    """

    @staticmethod
    def forward(
        settings: Settings, problem: Problem, signed: bool, *tensors: Tensor
    ) -> tuple[Tensor | None, ...]:
        with without_queuing():
            problem = settings.detached(problem, tensors)
            estimate, y = settings.measure(problem, signed=signed)
        # Copies, since the caller may change them and activation checkpointing needs them again.
        value = estimate.value.clone()
        return (
            None if y is None else y.value.clone(),
            value,
            estimate.stderr,
            estimate.success_probability,
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.settings, ctx.problem, _, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.mark_non_differentiable(*output[1:])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        wanted = frozenset(i for i, needed in enumerate(ctx.needs_input_grad[3:]) if needed)
        grads = _Backward.apply(ctx.settings, ctx.problem, wanted, cotangent, *ctx.saved_tensors)
        return None, None, None, *grads


class ExactOutput(Forward):
    """Read y alone from an exact simulator. An estimate would need λ, and so the norm of A."""

    @staticmethod
    def forward(
        settings: Settings, problem: Problem, signed: bool, *tensors: Tensor
    ) -> tuple[Tensor | None, ...]:
        backend = settings.backend
        with without_queuing():
            problem = settings.detached(problem, tensors)
            backend.device.check(problem)
            return (backend.run(output_batch(backend, problem, None)).clone(),)


class _Backward(SliceBySlice):
    """Find the gradients of the tensors at the `wanted` positions.

    It is a function of its own so that differentiating it again raises, instead of giving zero.
    """

    @staticmethod
    def forward(
        settings: Settings,
        problem: Problem,
        wanted: frozenset[int],
        cotangent: Tensor,
        *tensors: Tensor,
    ) -> tuple[Tensor | None, ...]:
        try:
            finite = is_finite(cotangent)
        except RuntimeError as error:  # The batches of vectorize=True do not show their values.
            raise NotImplementedError(
                "Gradient circuits cannot run under vectorize=True or is_grads_batched=True. Leave "
                "that out, or use torch.func.jacrev or diff_method='closed-form'."
            ) from error
        if not finite:  # Run no circuits: a GradScaler sees the NaN, and skips this step.
            return tuple(
                torch.full_like(t, torch.nan) if i in wanted else None
                for i, t in enumerate(tensors)
            )
        with without_queuing():
            problem = settings.detached(problem, tensors)
            names = list(problem.named_tensors())
            grads = pullback(
                settings.backend,
                problem,
                cotangent.detach().resolve_conj(),
                settings.diff_method,
                {names[i] for i in wanted},
                settings.strategy(problem).tile,
            )
        named = zip(names, tensors, strict=True)
        return tuple(grads[name].to(tensor) if name in grads else None for name, tensor in named)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise NotImplementedError(
            "Second derivatives do not come from circuits. Use diff_method='closed-form'."
        )
