"""How long `resources` takes to print its table."""

import torch
from timing import race
from torch import Tensor, nn

import qaffine_ml as qa


class Recurrent(nn.Module):
    def __init__(self, width: int, steps: int) -> None:
        super().__init__()
        self.cell, self.steps = qa.AffineLayer(width, width), steps

    def forward(self, x: Tensor) -> Tensor:
        h = torch.zeros_like(x)
        for _ in range(self.steps):
            h = torch.tanh(self.cell(h + x))
        return h


def seconds(model: nn.Module, x: Tensor, backward: bool, patience: float) -> float:
    """With new weights each time, so that no cache can help."""

    def price() -> str:
        with torch.no_grad():
            for parameter in model.parameters():
                parameter.mul_(1.001)
        return str(qa.resources(model, x, backward=backward))

    return race({"price": price}, patience)["price"] / 1e3


def run(quick: bool = False) -> dict[str, list[dict]]:
    models = {
        "16→16, called 50 times": (Recurrent(16, 2 if quick else 50), 16),
        "256→64": (qa.AffineLayer(256, 64), 256),
    }
    rows = []
    for name, (model, width) in list(models.items())[: 1 if quick else None]:
        qa.set_backend(model, "lightning.qubit", 1000)
        x, patience = torch.randn(32, width, requires_grad=True), 0.01 if quick else 1
        forward, step = (seconds(model, x, backward, patience) for backward in (False, True))
        rows.append({"model": name, "forward pass, s": forward, "training step, s": step})
    return {"pricing": rows}
