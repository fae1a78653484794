"""Cut a batch into the jobs that a device's limits allow."""

from collections.abc import Sequence
from typing import Any

from qaffine_ml.devices.base import Device, Size


def repeats(device: Device, shots: int | None) -> tuple[int, int | None]:
    """How often to send each circuit, and the shots that it then runs, to get about `shots` in all.

    A circuit is sent more than once if the device takes fewer shots at a time.
    """
    if shots is None:
        return 1, None
    limits = device.limits
    most = _most_shots(device) or shots
    times = -(-shots // most)
    # A provider that rounds shots up may round them over its own limit.
    while times < shots and _over(device.executed_shots(shots // times), _most_shots(device)):
        times += 1
    if shots // times < limits.least_shots:
        raise ValueError(
            f"{device.name} takes at least {limits.least_shots:,} shots a circuit, and this call "
            f"gives each {shots // times:,}: a row's shots are shared among its circuits. Nothing "
            "was sent. Use more shots."
        )
    return times, device.executed_shots(shots // times)


def has_size_limits(device: Device) -> bool:
    """Whether the jobs depend on what is in the circuits, and not on their number alone."""
    limits = device.limits
    return bool(limits.gates or limits.gate_shots or limits.job_gates or limits.job_bytes)


def most_gates(device: Device, shots: int | None) -> int | None:
    """The most gates in one circuit that has these shots, if there is a limit."""
    limits = device.limits
    for_shots = limits.gate_shots // shots if limits.gate_shots and shots else None
    return _least(limits.gates, limits.job_gates, for_shots)


def most_circuits(device: Device, shots: int | None) -> int | None:
    """The most circuits in one job, when each has these shots, if there is a limit."""
    limits = device.limits
    for_shots = limits.job_shots // shots if limits.job_shots and shots else None
    return _least(limits.job_circuits, for_shots)


def split(device: Device, circuits: Sequence[Any], shots: int | None) -> list[slice]:
    """The circuits of each job, in their order. It refuses a circuit that no job can take."""
    most = most_circuits(device, shots) or max(len(circuits), 1)
    if not has_size_limits(device):
        return [slice(start, start + most) for start in range(0, len(circuits), most)]
    limits, jobs = device.limits, []
    start = gates = length = 0
    for index, size in enumerate(map(device.size, circuits)):
        _check_size(device, size, shots)
        gates, length = gates + size.gates, length + size.bytes
        too_heavy = _over(gates, limits.job_gates) or _over(length, limits.job_bytes)
        if too_heavy or index - start == most:
            jobs.append(slice(start, index))
            start, gates, length = index, size.gates, size.bytes
    return [*jobs, slice(start, len(circuits))] if circuits else []


def _most_shots(device: Device) -> int | None:
    return _least(device.limits.most_shots, device.limits.job_shots)


def _check_size(device: Device, size: Size, shots: int | None) -> None:
    for unit, needed, allowed in (
        ("gates", size.gates, most_gates(device, shots)),
        ("bytes", size.bytes, device.limits.job_bytes),
    ):
        if _over(needed, allowed):
            by_shots = unit == "gates" and device.limits.gate_shots and shots
            raise ValueError(
                f"A circuit of this call has {needed:,} {unit}, and {device.name} takes at most "
                f"{allowed:,}{f' at {shots:,} shots' if by_shots else ''}. Nothing was sent. "
                "Pass tile= to set_backend, or make the layer smaller."
            )


def _over(needed: int, allowed: int | None) -> bool:
    return allowed is not None and needed > allowed


def _least(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)
