"""Convolutions: the patches of an image or a signal are the rows of one affine step."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pennylane.operation import Operator
from torch import Tensor, nn

from qaffine_ml._checks import check_count
from qaffine_ml.circuits.problem import Problem
from qaffine_ml.circuits.steps import AnyStep, Step
from qaffine_ml.devices.backend import Backend
from qaffine_ml.encodings.base import block_of
from qaffine_ml.encodings.dense.block import DenseEncoding
from qaffine_ml.nn.inputs import check_bias, check_tensor, read_placement
from qaffine_ml.nn.module import QuantumModule, check_settings
from qaffine_ml.nn.settings import Settings, read_tile
from qaffine_ml.readout.choice import make_readout

# The arguments of torch's convolutions that come before `bias`. Each is an attribute too.
GEOMETRY = ("in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation", "groups")


class Convolution(QuantumModule):
    """What the convolutions share. Each group of channels is an affine step of its own."""

    bias: Tensor | None
    _classical: ClassVar[type[nn.Conv1d | nn.Conv2d]]
    _may_tile = True

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | Sequence[int],
        stride: int | Sequence[int] = 1,
        padding: int | Sequence[int] | str = 0,
        dilation: int | Sequence[int] = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        *,
        readout: str = "amplitudes",
        observables: Sequence[Operator] | None = None,
        backend: Any = "lightning.qubit",
        shots: int | None = None,
        diff_method: str = "best",
        mitigation: str | None = None,
        seed: int | None = None,
        tile: int | tuple[int, int] | None = None,
    ) -> None:
        super().__init__()
        self.in_channels = check_count("in_channels", in_channels)
        self.out_channels = check_count("out_channels", out_channels)
        self.kernel_size = self._for_each_axis("kernel_size", kernel_size)
        self.stride = self._for_each_axis("stride", stride)
        self.padding = (
            padding if isinstance(padding, str) else self._for_each_axis("padding", padding, 0)
        )
        self.dilation = self._for_each_axis("dilation", dilation)
        self.groups, self.padding_mode = check_count("groups", groups), padding_mode
        # Torch's own class checks how the arguments fit together, and draws the parameters.
        device, dtype = read_placement(device, dtype)
        arguments: dict[str, Any] = {name: getattr(self, name) for name in GEOMETRY}
        arguments |= {"padding_mode": padding_mode, "device": device, "dtype": dtype}
        classical = self._classical(**arguments, bias=bias)
        self.weight = classical.weight
        self.register_parameter("bias", classical.bias)  # type: ignore[arg-type]
        self.in_features = in_channels // groups * math.prod(self.kernel_size)
        self.out_features = out_channels // groups
        settings = Settings(
            Backend(backend, shots, mitigation=mitigation, seed=seed),
            make_readout(readout, self.out_features, observables),
            self.out_features,
            diff_method,
            tile=read_tile(tile),
        )
        self._settings = check_settings(self, settings)

    def forward(self, input: Tensor) -> Tensor:
        """The read-out of each patch, in the shape that torch's convolution gives."""
        return super().forward(input)

    def reset_parameters(self) -> None:
        """Draw the parameters anew, exactly as torch's convolution does."""
        self._classical.reset_parameters(self)  # type: ignore[arg-type]

    def extra_repr(self) -> str:
        listed = ", ".join(f"{name}={getattr(self, name)!r}" for name in GEOMETRY)
        return (
            f"{listed}, bias={self.bias is not None}, padding_mode={self.padding_mode!r}, "
            f"{super().extra_repr()}"
        )

    @property
    def _axes(self) -> int:
        """How many axes the kernel slides along."""
        return -self._feature_axis - 1

    def _steps(self) -> tuple[Step, ...]:
        weight, bias = self.weight, self.bias
        shape = (self.out_channels, self.in_channels // self.groups, *self.kernel_size)
        if weight.shape != shape:
            raise ValueError(f"weight must have the shape {shape}; got {tuple(weight.shape)}.")
        check_bias(bias, self.out_channels)
        matrices = weight.flatten(1).chunk(self.groups)
        biases = [None] * self.groups if bias is None else bias.chunk(self.groups)
        pairs = zip(matrices, biases, strict=True)
        return tuple(Step(block_of(DenseEncoding(matrix)), offset) for matrix, offset in pairs)

    def _dtype(self, steps: Sequence[AnyStep]) -> torch.dtype:
        (step,) = steps
        assert isinstance(step, Step)
        return step.block.parameters["weight"].dtype

    def _problems(self, x: Tensor, steps: tuple[AnyStep, ...]) -> list[Problem]:
        problems = []
        for patches, step in zip(self._patches(x), steps, strict=True):
            problems += super()._problems(patches, (step,))
        return problems

    def _assembled(self, outputs: list[Tensor], x: Tensor) -> Tensor:
        rows = torch.cat(outputs, dim=1)
        channels_last = rows.reshape(*x.shape[: self._feature_axis], *self._grid(x), rows.shape[1])
        return channels_last.movedim(-1, self._feature_axis).contiguous()

    def _patches(self, x: Tensor) -> tuple[Tensor, ...]:
        """For each group, the patches of x, of shape (batch, *positions, in_features)."""
        self._check_input(x)
        x = x if x.ndim == self._axes + 2 else x[None]
        # Torch lists the margins from the last axis to the first.
        margins = [side for pair in reversed(self._margins()) for side in pair]
        if any(margins):
            mode = "constant" if self.padding_mode == "zeros" else self.padding_mode
            x = nn.functional.pad(x, margins, mode)
        for i, span in enumerate(self._spans()):
            x = x.unfold(2 + i, span, self.stride[i])[..., :: self.dilation[i]]
        # From (batch, channels, *positions, *kernel) to (batch, *positions, channels × kernel).
        patches = x.movedim(1, 1 + self._axes).flatten(1 + self._axes)
        return patches.chunk(self.groups, dim=-1)

    def _spans(self) -> list[int]:
        """For each axis, the entries from one end of the dilated kernel to the other."""
        return [
            gap * (size - 1) + 1 for size, gap in zip(self.kernel_size, self.dilation, strict=True)
        ]

    def _margins(self) -> list[tuple[int, int]]:
        """For each axis, the padding before and after. An odd `"same"` has more after."""
        if self.padding == "same":
            return [((span - 1) // 2, span // 2) for span in self._spans()]
        if isinstance(self.padding, str):
            return [(0, 0)] * self._axes
        return [(side, side) for side in self.padding]

    def _grid(self, x: Tensor) -> list[int]:
        """For each axis, how many positions the kernel takes."""
        axes = zip(x.shape[-self._axes :], self._margins(), self._spans(), self.stride, strict=True)
        return [(size + sum(margin) - span) // stride + 1 for size, margin, span, stride in axes]

    def _check_input(self, x: Tensor) -> None:
        check_tensor(x)
        has_axes = x.ndim - self._axes in (1, 2)
        if not has_axes or x.shape[self._feature_axis] != self.in_channels:
            sizes = "length" if self._axes == 1 else "height, width"
            raise ValueError(
                f"x must have shape (batch, in_channels={self.in_channels}, {sizes}), with or "
                f"without the batch; got {tuple(x.shape)}."
            )
        if min(self._grid(x)) < 1:
            raise ValueError(
                f"The kernel spans {tuple(self._spans())} entries, which is more than x has with "
                f"its padding; got shape {tuple(x.shape)}. Use a smaller kernel or more padding."
            )

    def _for_each_axis(self, name: str, value: Any, minimum: int = 1) -> tuple[int, ...]:
        values = tuple(value) if isinstance(value, Sequence) else (value,)
        if len(values) not in (1, self._axes):
            raise ValueError(f"{name} must be one integer, or one for each axis; got {value!r}.")
        checked = tuple(check_count(name, each, minimum) for each in values)
        return checked * (self._axes // len(checked))


class AffineConv1d(Convolution):
    """A convolution along one axis by quantum circuits: a drop-in for `torch.nn.Conv1d`.

    It takes (batch, in_channels, length), with or without the batch. All else is as in
    `AffineConv2d`.

    Args:
        in_channels: As in `torch.nn.Conv1d`.
        out_channels: As in `torch.nn.Conv1d`.
        kernel_size: As in `torch.nn.Conv1d`.
        stride: As in `torch.nn.Conv1d`.
        padding: As in `torch.nn.Conv1d`.
        dilation: As in `torch.nn.Conv1d`.
        groups: As in `AffineConv2d`.
        bias: As in `torch.nn.Conv1d`.
        padding_mode: As in `torch.nn.Conv1d`.
        device: As in `AffineLayer`.
        dtype: As in `AffineLayer`.
        readout: As in `AffineConv2d`.
        observables: As in `AffineLayer`.
        backend: As in `AffineLayer`.
        shots: As in `AffineConv2d`.
        diff_method: As in `AffineLayer`.
        mitigation: As in `AffineLayer`.
        seed: As in `AffineLayer`.
        tile: As in `AffineLayer`.

    Example:
        ```python
        conv, x = qa.AffineConv1d(2, 4, 3, padding="same"), torch.randn(5, 2, 8)
        expected = torch.nn.functional.conv1d(x, conv.weight, conv.bias, padding="same")
        assert torch.allclose(conv(x), expected, atol=1e-5)
        ```
    """

    _classical = nn.Conv1d
    _feature_axis = -2


class AffineConv2d(Convolution):
    """A convolution of images by quantum circuits: a drop-in for `torch.nn.Conv2d`.

    It takes (batch, in_channels, height, width), with or without the batch. Each patch under the
    kernel is one row x of y = Ax + b, where A is the flattened `weight`. So an image costs as many
    rows as its output has pixels, and a stride of 2 divides the price by 4.

    The `success_probability` of an `estimate` has one entry for each of those pixels. With several
    groups it has one for each group too, along the axis of the channels.

    Args:
        in_channels: As in `torch.nn.Conv2d`.
        out_channels: As in `torch.nn.Conv2d`.
        kernel_size: As in `torch.nn.Conv2d`.
        stride: As in `torch.nn.Conv2d`.
        padding: As in `torch.nn.Conv2d`: numbers, `"valid"` or `"same"`.
        dilation: As in `torch.nn.Conv2d`.
        groups: As in `torch.nn.Conv2d`. Each group has smaller circuits, and jobs of its own.
        bias: As in `torch.nn.Conv2d`.
        padding_mode: As in `torch.nn.Conv2d`.
        device: As in `AffineLayer`.
        dtype: As in `AffineLayer`.
        readout: As in `AffineLayer`, over the channels of one group at one position.
        observables: As in `AffineLayer`.
        backend: As in `AffineLayer`.
        shots: The total for one patch of one group, or `None` for exact results.
        diff_method: As in `AffineLayer`.
        mitigation: As in `AffineLayer`.
        seed: As in `AffineLayer`.
        tile: As in `AffineLayer`.

    Example:
        ```python
        conv, x = qa.AffineConv2d(1, 4, 2, stride=2), torch.randn(5, 1, 6, 6)
        expected = torch.nn.functional.conv2d(x, conv.weight, conv.bias, stride=2)
        assert torch.allclose(conv(x), expected, atol=1e-5)
        ```
    """

    _classical = nn.Conv2d
    _feature_axis = -3
