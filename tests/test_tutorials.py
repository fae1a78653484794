"""The notebooks run, and their pages are current. `test_docs.py` runs the other tutorials."""

import json

import notebook
import numpy as np
import pytest

REPORT = """
import json

print(json.dumps({
    "exact": exact.tolist(), "measured": logits.tolist(), "stderr": stderr.item(),
    "hidden_scores": ((hidden.value - bert.pre_classifier(features)) / hidden.stderr).tolist(),
    "planned": plan.seconds, "spent": budget.seconds_spent,
}))
"""


@pytest.mark.parametrize("path", notebook.NOTEBOOKS, ids=lambda path: path.stem)
def test_the_page_and_its_pictures_are_those_of_the_notebook(path):
    for target, content in notebook.files(path).items():
        assert target.read_bytes() == content, "Run `make tutorial`."


@pytest.mark.current_client
def test_the_pretrained_head_runs_on_a_fake_chip_within_the_free_minutes(tmp_path):
    path = notebook.DOCS / "tutorials" / "pretrained-model.ipynb"
    *cells, report = notebook.executed(path, tmp_path, appended=REPORT).cells
    run = {name: np.array(value) for name, value in json.loads(report.outputs[0].text).items()}

    # The exact logits are those of the whole original model, as transformers computes them.
    assert (run["measured"].argmax(1) == run["exact"].argmax(1)).all()
    assert (abs(run["measured"] - run["exact"]) < 5 * run["stderr"]).all()
    assert (abs(run["measured"][:, 0] - run["measured"][:, 1]) > 4 * run["stderr"]).all()
    # Honest error bars give a mean square of 1. About a quarter of it comes from the calibration,
    # which is one draw for all entries. So it lies between ¾ and, at three deviations, ¾ + 9/4.
    assert 0.6 < np.mean(run["hidden_scores"] ** 2) < 3
    assert 0.9 * run["planned"] < run["spent"] < 1.001 * run["planned"] < 600

    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
    assert (tmp_path / "fake_kingston.db").exists()
