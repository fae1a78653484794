"""Seeds for every test, and the choice of tests for each of the two environments.

pennylane-qiskit needs an old version of IBM's client, so `make test` has two environments. The
whole suite runs beside the old client. Then `--current-client` runs, beside the current one, the
tests that are marked `both_clients` or `current_client`.
"""

from importlib.util import find_spec

import numpy as np
import pytest
import torch

# The suite runs in parallel processes, and its tensors are small.
torch.set_num_threads(1)

FOR_THE_CURRENT_CLIENT = ("both_clients", "current_client")


def pytest_addoption(parser):
    parser.addoption(
        "--current-client", action="store_true", help="only the tests for IBM's current client"
    )


def pytest_ignore_collect(collection_path, config):
    """A file without such tests is not imported, since it may need other providers' packages."""
    if config.getoption("current_client") and collection_path.match("test_*.py"):
        text = collection_path.read_text(encoding="utf-8")
        if not any(f"mark.{name}" in text for name in FOR_THE_CURRENT_CLIENT):
            return True
    return None


def pytest_collection_modifyitems(config, items):
    has_old_client = find_spec("pennylane_qiskit") is not None

    def runs_here(item):
        marks = {mark.name for mark in item.iter_markers()}
        if config.getoption("current_client") and marks.isdisjoint(FOR_THE_CURRENT_CLIENT):
            return False
        return ("current_client" if has_old_client else "old_client") not in marks

    config.hook.pytest_deselected(items=[item for item in items if not runs_here(item)])
    items[:] = filter(runs_here, items)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
