"""All that differs between the old IBM client (0.45, of pennylane-qiskit) and the current one.

Both export a `SamplerV2` with its `SamplerOptions`, and the rest of our code uses only those.

    old                                      current
    The server twirls the circuits.          The client does, and sends them to the Executor.
    Options are dataclasses, with `Unset`.   Options are pydantic models, with defaults.
    `simulator.noise_model` is an option.    It is not. Our simulators take it on both.
    A job's usage is known when it ends.     It is 0 until IBM has computed it.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel
from qiskit_ibm_runtime import SamplerOptions


def merged_options(layers: Sequence[Any]) -> dict[str, Any]:
    """Lay sampler options over each other, and refuse now what the sampler would refuse later.

    The result holds the options that are set, with a dict for each section.
    """
    merged: dict[str, Any] = {}
    for layer in layers:
        if not isinstance(layer, Mapping) and type(layer).__name__ != "SamplerOptions":
            raise TypeError(f"sampler_options must be a dict or SamplerOptions; got {layer!r}.")
        for name, value in _set_options(layer).items():
            are_sections = isinstance(value, dict) and isinstance(merged.get(name), dict)
            merged[name] = merged[name] | value if are_sections else value
    simulator = merged.get("simulator")
    noise_model = simulator.pop("noise_model", None) if isinstance(simulator, dict) else None
    try:
        checked = _set_options(SamplerOptions(**merged))
    except (TypeError, ValueError) as error:
        raise ValueError(f"sampler_options are not valid for SamplerV2: {error}") from error
    if (kind := checked.get("execution", {}).get("meas_type", "classified")) != "classified":
        raise ValueError(f"sampler_options must leave meas_type='classified'; got {kind!r}.")
    if noise_model is not None:
        checked.setdefault("simulator", {})["noise_model"] = noise_model
    return checked


def reported_seconds(job: Any) -> float | None:
    """The seconds that IBM has billed for a job, or `None` while it has not said."""
    return job.usage() or None


def _set_options(options: Any) -> dict[str, Any]:
    """The options that were given a value, from a dict or from either client's objects."""
    if isinstance(options, BaseModel):
        # Setting `options.twirling.enable_gates` does not mark `twirling` as set.
        values = {k: v for k, v in options if k in options.model_fields_set or _is_section(v)}
    elif dataclasses.is_dataclass(options):
        values = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
    else:
        values = dict(options)
    found = {}
    for name, value in values.items():
        if _is_section(value):
            value = _set_options(value) or None
        if value is not None and type(value).__name__ != "UnsetType" and not name.startswith("_"):
            found[name] = value
    return found


def _is_section(value: Any) -> bool:
    return isinstance(value, BaseModel | Mapping) or dataclasses.is_dataclass(value)
