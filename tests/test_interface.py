"""The public names and signatures are a promise. A line may grow if old calls still fit."""

import ast
import inspect
from pathlib import Path

import torch
from pennylane.operation import Operation

import qaffine_ml as qa

PUBLIC = Path(__file__).with_name("fixtures") / "interface.txt"
LAYERS = ["analysis", "template", "nn", "cost", "gradients", "readout", "devices"]
LAYERS += ["circuits", "encodings", "blocks", "synthesis"]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def described():
    """A line for each public name, and for each member that is ours and not a base class's."""
    inherited = {*dir(torch.nn.Module), *dir(Operation), *dir(Exception)} - {"forward"}
    for name in qa.__all__:
        value = getattr(qa, name)
        is_error = isinstance(value, type) and issubclass(value, Exception)
        made_by_users = callable(value) and not is_error and name not in ("Plan", "Resources")
        yield name + (signature(value) if made_by_users else "")
        kind = value if isinstance(value, type) else type(value)
        if inspect.isfunction(value):
            continue
        hidden = set() if issubclass(kind, qa.Encoding) else inherited
        for member in sorted(set(dir(kind)) - hidden):
            if not member.startswith("_"):
                attribute = getattr(kind, member)
                yield f"{name}.{member}" + (
                    signature(attribute) if inspect.isroutine(attribute) else ""
                )


def test_the_public_interface_is_the_pinned_one():
    assert list(described()) == PUBLIC.read_text().splitlines()


def test_imports_go_one_way():
    root = Path(qa.__file__).parent
    for rank, layer in enumerate(LAYERS):
        for path in (root / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
            used = {module.split(".")[1] for module in modules if module.startswith("qaffine_ml.")}
            assert not used & set(LAYERS[:rank]), path
