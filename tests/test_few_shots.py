"""The script behind the manual's recipe for few shots, on tiny tasks."""

import inspect

import few_shots
import numpy as np
import pytest
import scipy.linalg
import tables
import torch


def save_task(path, *, sign=1, **changes):
    """Two distant clusters. A sign of −1 swaps the labels of the test rows."""
    y = np.resize([1, -1], 48)
    x = np.random.default_rng(0).normal(size=(48, 3)) + 4 * y[:, None]
    arrays = {"x_train": x[:40], "y_train": y[:40], "x_test": x[40:], "y_test": sign * y[40:]}
    np.savez(path, **{name: a for name, a in (arrays | changes).items() if a is not None})


@pytest.mark.parametrize(
    "function", [few_shots.preparation, few_shots.Root, few_shots.network, few_shots.train]
)
def test_the_manual_shows_the_recipe_that_is_measured(function):
    (page,) = tables.DOCS.rglob("*few-shots.md")
    assert inspect.getsource(function) in page.read_text(encoding="utf-8")


def test_the_preparation_takes_the_square_root_of_the_covariance():
    x = np.random.default_rng(0).normal(size=(200, 3)) @ [[3, 1, 0], [0, 2, 1], [0, 0, 2]] + 5
    rows = torch.tensor(x)
    prepared = few_shots.preparation(rows)(rows).numpy()[:, :-1]
    root = scipy.linalg.sqrtm(np.cov(x.T))
    assert np.allclose(prepared.mean(0), 0)
    assert np.allclose(prepared.T @ prepared / len(x), root / root.trace(), atol=1e-3)


def test_the_script_learns_from_the_training_rows_and_scores_the_test_rows(tmp_path, capsys):
    save_task(tmp_path / "easy.npz")
    save_task(tmp_path / "swapped.npz", sign=-1)
    few_shots.main([str(tmp_path), "--seeds", "2", "--steps", "30", "--draws", "2"])
    lines = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    scores = {name: np.array(values, float) for name, *values in lines}
    assert scores["easy"].min() > 0.9
    assert scores["swapped"].max() < 0.1
    assert np.allclose(scores["mean"], (scores["easy"] + scores["swapped"]) / 2, atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x_test": None}, "lacks x_test"),
        ({"y_train": np.resize([0, 1], 40)}, "one label for each row"),
        ({"y_test": np.ones((8, 1))}, "one label for each row"),
    ],
)
def test_a_bad_file_is_named(tmp_path, changes, message):
    save_task(tmp_path / "bad.npz", **changes)
    with pytest.raises(ValueError, match=f"bad.npz .*{message}"):
        few_shots.main([str(tmp_path)])


def test_an_empty_folder_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit):
        few_shots.main([str(tmp_path)])
    assert "holds no .npz file" in capsys.readouterr().err
