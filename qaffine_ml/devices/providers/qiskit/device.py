"""Find the Qiskit backend in what a user gave, and the device for its kind.

This file is imported for every backend, so it imports nothing of Qiskit's until one is given.
"""

import sys
import warnings
from typing import Any

from qaffine_ml.devices.base import Device, Options, provider
from qaffine_ml.devices.gates.inspection import device_name
from qaffine_ml.devices.providers.qiskit.backends.connection import Connection
from qaffine_ml.devices.providers.qiskit.plugin import is_stock_remote

# The transpiler's options that a circuit routed once can follow, and one that it has no need of.
_ROUTING = {"initial_layout", "seed_transpiler", "optimization_level"}
_SIMULATORS = (
    "qiskit_aer.backends.aerbackend.AerBackend",
    "qiskit.providers.basic_provider.BasicSimulator",
    "qiskit.providers.fake_provider.GenericBackendV2",
)


@provider
class AnyQiskitBackend(Device):
    """Claims a `BackendV2`, or a session, an IBM sampler or a `qiskit.remote` device that has one.

    `create` gives the device for the kind of backend, from the folder backends/.
    """

    @classmethod
    def claims(cls, source: Any, options: Options) -> bool:
        is_backend = _is_a(source, "qiskit.providers.BackendV2")
        return is_backend or _is_session(source) or _is_sampler(source) or is_stock_remote(source)

    @classmethod
    def create(cls, source: Any, options: Options) -> Device:
        try:
            connection = _connection(source, options)
            return _kind_for(connection.backend)(connection, options)
        except ModuleNotFoundError as error:
            raise ImportError(
                f"This Qiskit backend needs the package {error.name}. Install it with our extra: "
                'pip install "qaffine-ml[ibm]"'
            ) from error


def _kind_for(backend: Any) -> type[Device]:
    from qaffine_ml.devices.providers.qiskit.backends import generic, simulator

    if _is_a(backend, "qiskit_ibm_runtime.IBMBackend"):
        from qaffine_ml.devices.providers.qiskit.backends.ibm import IBMChip

        return IBMChip
    if _is_a(backend, "qiskit_ibm_runtime.fake_provider.fake_backend.FakeBackendV2"):
        from qaffine_ml.devices.providers.qiskit.backends.fake_chip import FakeChip

        return FakeChip
    if any(_is_a(backend, kind) for kind in _SIMULATORS):
        return simulator.QiskitSimulator
    return generic.QiskitDevice


def _connection(source: Any, options: Options) -> Connection:
    given = [] if options.sampler_options is None else [options.sampler_options]
    if device_name(source):
        return _through_remote(source, given, pack=options.pack)
    if _is_session(source):
        from qiskit_ibm_runtime import SamplerV2

        # A session tells only the name of its backend, and a sampler gives the object.
        return Connection(SamplerV2(source).backend(), given, session=source)
    if _is_sampler(source):
        return Connection(source.backend(), [source.options, *given], session=source.mode)
    return Connection(source, given)


def _through_remote(remote: Any, given: list[Any], *, pack: bool) -> Connection:
    """Take the backend of a `qiskit.remote` device, and its transpiler's and sampler's options."""
    routing, sampling = remote._transpile_args, remote._kwargs  # noqa: SLF001 (no getter)
    layout = routing.get("initial_layout")
    if layout is not None and (pack or not isinstance(layout, list | tuple | range)):
        raise ValueError(
            f"initial_layout must be a list of qubits, and pack=True chooses its own; got {layout}."
        )
    if unused := sorted(routing.keys() - _ROUTING):
        warnings.warn(
            f"The transpiler's options {unused} have no effect: circuits are routed once by "
            "qaffine_ml, which follows initial_layout and seed_transpiler.",
            stacklevel=2,
        )
    sampling = {name: value for name, value in sampling.items() if name != "default_shots"}
    return Connection(
        remote.backend,
        [sampling, *given] if sampling else given,
        remote=remote,
        layout=layout,
        routing_seed=routing.get("seed_transpiler") or 0,
    )


def _is_session(source: Any) -> bool:
    return _is_a(source, "qiskit_ibm_runtime.Session")  # A Batch is one too.


def _is_sampler(source: Any) -> bool:
    """Whether it is one of IBM's samplers. The current client still has the old one too."""
    kinds = ("qiskit_ibm_runtime.SamplerV2", "qiskit_ibm_runtime.sampler.SamplerV2")
    return any(_is_a(source, kind) for kind in kinds)


def _is_a(value: Any, kind: str) -> bool:
    """`isinstance` by a class's full name. A module that nobody has imported has no instances."""
    module, _, name = kind.rpartition(".")
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
