"""The machine and the versions that the other figures come from."""

import os
import platform
from importlib.metadata import version

PACKAGES = ("pennylane", "pennylane-lightning", "torch", "qiskit")


def run(quick: bool = False) -> dict[str, list[dict]]:
    row = {"cores": f"{os.cpu_count()} × {platform.machine()}", "Python": platform.python_version()}
    return {"machine": [row | {package: version(package) for package in PACKAGES}]}
