"""The public names and signatures are a promise. A line may grow if old calls still fit."""

import ast
import inspect
from graphlib import TopologicalSorter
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


ROOT = Path(qa.__file__).parent


def imports_between_folders():
    """Pairs of folders, as paths within the package, of which the first imports from the second."""
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            assert not getattr(node, "level", 0), f"{path} has a relative import."
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *parts in ((start + alias.name).split(".") for alias in node.names):
                while parts and not ROOT.joinpath(*parts).is_dir():
                    parts.pop()
                if package == ROOT.name:
                    yield path.parent.relative_to(ROOT).parts, tuple(parts)


def test_imports_go_one_way():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)
    pairs = {(user[0], used[0]) for user, used in imports_between_folders() if user and used}
    assert not {(user, used) for user, used in pairs if LAYERS.index(used) < LAYERS.index(user)}


def test_no_folders_side_by_side_import_each_other_in_a_circle():
    graph = TopologicalSorter()
    for user, used in imports_between_folders():
        # Each import counts between the two folders at which its paths part.
        depths = range(1, min(len(user), len(used)) + 1)
        if depth := next((n for n in depths if user[:n] != used[:n]), None):
            graph.add("/".join(user[:depth]), "/".join(used[:depth]))
    assert len(list(graph.static_order())) >= len(LAYERS)  # It raises a CycleError for a circle.
