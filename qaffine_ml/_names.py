"""The names by which pickles find our classes and functions."""

from collections.abc import Mapping
from typing import Any

from qaffine_ml.encodings.dense.block import DenseEncoding
from qaffine_ml.nn.layer import AffineLayer
from qaffine_ml.nn.old_pickles import provide_old_names


def publish(public: Mapping[str, Any]) -> None:
    """Let new pickles name `qaffine_ml` and none of its modules, and let old ones still open."""
    for value in public.values():
        if callable(value):
            value.__module__ = "qaffine_ml"
    successors = {**public, "DenseEncoding": DenseEncoding}
    successors |= dict.fromkeys(["_do_nothing", "keep_calling"], AffineLayer._keep_calling)  # noqa: SLF001
    successors |= dict.fromkeys(["_check_budget", "_check_ahead"], AffineLayer._refuse_early)  # noqa: SLF001
    provide_old_names(successors)
