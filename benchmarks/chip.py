"""Digits at 64→32→10 in packed 4×4 tiles, on the noise models of two IBM chips."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from chip_errors import WithErrors
from growth import peak_megabytes
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeKingston, FakeManilaV2
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn

import qaffine_ml as qa

CHIPS = (FakeKingston, FakeFez)
# The tiles of each layer, by its index in the network.
TILES = {0: 128, 2: 24}
RUNS = [(1000, None), (200, "calibrate"), (1000, "calibrate"), (8000, "calibrate")]
ADDED_ERRORS = {
    "none": {},
    "1% of qubits start excited": {"excited": 0.01},
    "3% of qubits start excited": {"excited": 0.03},
    "0.03 rad a CZ": {"phase": 0.03},
    "0.08 rad a CZ": {"phase": 0.08},
    "0.08 rad a CZ, twirled": {"phase": 0.08, "twirled": True},
}
ROWS_WITH_ADDED_ERRORS = 100


def trained() -> tuple[nn.Sequential, Tensor, Tensor]:
    """The network, and the 450 held-out rows with their labels."""
    x, y = load_digits(return_X_y=True)
    parts = train_test_split(x / 16, y, test_size=0.25, stratify=y, random_state=0)
    x, held_x, y, held_y = map(torch.tensor, parts)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)).double()
    optimiser = torch.optim.AdamW(model.parameters(), 0.03, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 440)
    for _ in range(20):
        for batch in torch.randperm(len(y)).tensor_split(22):
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
            optimiser.step()
            schedule.step()
    return model.requires_grad_(False), held_x, held_y


def on_chip(model: nn.Sequential, chip: object, shots: int, **options: object) -> nn.Sequential:
    """A copy in which every tile gets these shots."""
    moved = qa.convert(model)
    for place, tiles in TILES.items():
        qa.set_backend(moved[place], chip, shots * tiles, tile=4, pack=True, seed=place, **options)
    return moved


def median_error(exact: Tensor, seen: Tensor) -> float:
    return round(((seen - exact).norm(dim=1) / exact.norm(dim=1)).median().item(), 3)


def errors(model: nn.Sequential, chip: object, x: Tensor, y: Tensor, runs: list) -> list[dict]:
    def accuracy(logits: Tensor) -> str:
        return f"{(logits.argmax(1) == y).double().mean():.1%}"

    table = []
    for shots, mitigation in runs:
        moved = on_chip(model, chip, shots, mitigation=mitigation)
        first = moved[0](x)
        second = moved[2](first.relu())
        table.append(
            {
                "Chip": type(chip).__name__,
                "Shots a tile": shots,
                "Calibrated": "yes" if mitigation else "no",
                "Error of 64→32": median_error(model[0](x), first),
                "Error of 32→10": median_error(model[2](first.relu()), second),
                "Accuracy": accuracy(second),
                "Exact accuracy": accuracy(model(x)),
            }
        )
    return table


def with_added_errors(model: nn.Sequential, chip: object, x: Tensor, added: str) -> dict:
    """The first layer's error, and how far it is from its own error bars."""
    backend, exact = WithErrors(chip, **ADDED_ERRORS[added]), model[0](x)
    row: dict = {"Added error": added}
    for shots in (1000, 8000):
        estimate = on_chip(model, backend, shots, mitigation="calibrate")[0].estimate(x)
        deviations = (estimate.value - exact).abs() / estimate.stderr
        row |= {
            f"Error at {shots:,} shots": median_error(exact, estimate.value),
            f"Error over error bar, {shots:,}": round(deviations.square().mean().sqrt().item(), 2),
            f"Within two bars, {shots:,}": f"{(deviations < 2).double().mean():.0%}",
        }
    return row


def bill(kind: type, rows: int) -> dict:
    """One pass in a process of its own, so that the peak of its memory is its own."""
    torch.set_num_threads(1)
    model, x, _ = trained()
    meter, chip = qa.Budget(), kind()
    moved = on_chip(model, chip, 1000, mitigation="calibrate", budget=meter)
    start = time.process_time()
    moved(x[:rows])
    seconds = time.process_time() - start
    return {
        "Chip": kind.__name__,
        "Rows": rows,
        "Jobs": meter.jobs_spent,
        "Circuits": meter.circuits_spent,
        "Shots": meter.shots_spent,
        "Seconds on the chip": round(meter.seconds_spent),
        "Simulation, ms a tile": round(1e3 * seconds / (rows * sum(TILES.values())), 2),
        "Peak memory, MB": round(peak_megabytes()),
    }


def run(quick: bool = False) -> dict[str, list[dict]]:
    model, x, y = trained()
    if quick:
        chip = FakeManilaV2()
        return {
            "digits": errors(model, chip, x[:1], y[:1], RUNS[:1]),
            "added_errors": [with_added_errors(model, chip, x[:1], "0.08 rad a CZ, twirled")],
            "bill": [bill(FakeManilaV2, 1)],
        }
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        bills = [pool.submit(bill, kind, len(x)).result() for kind in CHIPS]
    chips, some = [kind() for kind in CHIPS], x[:ROWS_WITH_ADDED_ERRORS]
    return {
        "digits": [row for chip in chips for row in errors(model, chip, x, y, RUNS)],
        "added_errors": [with_added_errors(model, chips[0], some, added) for added in ADDED_ERRORS],
        "bill": bills,
    }
