"""Write docs/api.md from the signatures and docstrings of the public interface."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import qaffine_ml as qa

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
WIDTH = 100
INTRODUCTION = """\
<!-- `make reference` writes this page. To change it, change the docstrings. -->

# API reference

These names are the whole public interface, and keep working in later releases. Every submodule is
private. The examples assume these imports:

```python
import numpy as np
import pennylane as qml
import torch

import qaffine_ml as qa
```"""

# A title such as "Args:" on a line of its own, and the indented lines below it.
SECTION = re.compile(r"^([A-Z][a-z]+):\n((?:(?: {4}.*)?\n)+)", re.MULTILINE)
# In such a section, "name: text" or "name (type): text".
ITEM = re.compile(r"^(\*{0,2}\w+)( \(.+?\))?: ", re.MULTILINE)
# An item that only points elsewhere, such as "shots: As in `AffineLayer`."
POINTER = re.compile(r"^(\w+): (As in `[\w.]+`\.)$\n?", re.MULTILINE)
LISTS = {"Args": "Arguments", "Attributes": "Attributes", "Raises": "Raises"}


def is_ours(value: Any) -> bool:
    return getattr(value, "__module__", "").partition(".")[0] == qa.__name__


def is_public(kind: type) -> bool:
    return any(kind is getattr(qa, name) for name in qa.__all__)


def bullets(section: str) -> str:
    """The items of a section as a list. Those that point to the same place share a line."""
    names_by_place: dict[str, list[str]] = {}
    for name, place in POINTER.findall(section):
        names_by_place.setdefault(place, []).append(f"`{name}`")
    described = ITEM.sub(r"- `\1`\2: ", POINTER.sub("", section)).replace("\n    ", "\n  ")
    pointers = [f"- {', '.join(names)}: {place}" for place, names in names_by_place.items()]
    return "\n".join([*described.splitlines(), *pointers])


def prose(docstring: str) -> str:
    """A docstring in Google's style, as Markdown."""

    def section(match: re.Match) -> str:
        title, body = match[1], textwrap.dedent(match[2]).strip()
        if title in LISTS:
            body = bullets(body)
        return f"**{LISTS.get(title, title)}**\n\n{body}\n\n"

    return SECTION.sub(section, inspect.cleandoc(docstring) + "\n").strip()


def call(name: str, function: Callable) -> str:
    """How a function is called, as a block of code."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    listed = str(inspect.Signature(parameters))[1:-1]
    if len(f"{name}({listed})") > WIDTH:
        lines = textwrap.wrap(listed, WIDTH - 4, break_on_hyphens=False)
        listed = "".join(f"\n    {line}" for line in lines) + "\n"
    return f"```python\n{name}({listed})\n```"


def members(kind: type) -> Iterator[tuple[str, Any]]:
    """The public methods and properties of a class that no other entry describes."""
    elsewhere = [base for base in kind.__mro__[1:] if is_public(base) or not is_ours(base)]
    seen = {name for name, _ in ITEM.findall(textwrap.dedent(attributes(kind)))}
    for base in kind.__mro__:
        if any(issubclass(other, base) for other in elsewhere):
            continue
        for name in vars(base):
            if name.startswith("_") or name in seen:
                continue
            member = getattr(kind, name)
            if not (inspect.isroutine(member) or isinstance(member, property | cached_property)):
                continue
            if member.__doc__ or not any(hasattr(other, name) for other in elsewhere):
                seen.add(name)
                yield name, member


def attributes(kind: type) -> str:
    """The section "Attributes" of the docstring of a class."""
    sections = dict(SECTION.findall(inspect.cleandoc(kind.__doc__ or "") + "\n"))
    return sections.get("Attributes", "")


def parent(kind: type) -> str:
    """A sentence on the nearest base class that users know, if there is one."""
    base = next(base for base in kind.__mro__[1:] if is_public(base) or not is_ours(base))
    if is_public(base):
        return f"A subclass of {link(base.__name__)}."
    package = base.__module__.partition(".")[0]
    if base is object or package in ("abc", "typing"):
        return ""
    owner = "" if package == "builtins" else f"{package}'s "
    return f"A subclass of {owner}`{base.__name__}`."


def heading(name: str) -> str:
    # The word keeps apart the anchors of names such as Resources and resources.
    return f"class {name}" if inspect.isclass(getattr(qa, name)) else name


def link(name: str) -> str:
    return f"[`{name}`](#{heading(name).lower().replace(' ', '-')})"


def description(name: str) -> str:
    value = getattr(qa, name)
    if not is_ours(value):  # A plain constant, whose docstring is that of its type.
        return f"A `{type(value).__name__}`."
    if not value.__doc__:
        raise ValueError(f"qa.{name} is public, and so needs a docstring.")
    return prose(value.__doc__)


def is_as_in_a_layer(item: tuple[str, Any]) -> bool:
    """Whether a named member is the very one that `AffineLayer` has, and describes."""
    label, member = item
    return member is getattr(qa.AffineLayer, label, None)


def entry(name: str) -> Iterator[str]:
    """The paragraphs on one public name."""
    value = getattr(qa, name)
    yield f"## {heading(name)}"
    # A class that documents no arguments is one that users receive, and do not construct.
    if inspect.isfunction(value) or (inspect.isclass(value) and "Args:" in value.__doc__):
        yield call(f"qa.{name}", value)
    yield description(name)
    if inspect.isclass(value):
        yield parent(value)
    if is_ours(value) and not inspect.isfunction(value):
        own = dict(members(value if inspect.isclass(value) else type(value)))
        shared = [] if value is qa.AffineLayer else list(filter(is_as_in_a_layer, own.items()))
        if shared:
            yield f"As in {link('AffineLayer')}: {', '.join(f'`{label}`' for label, _ in shared)}."
        for label, member in own.items():
            if (label, member) in shared:
                continue
            yield f"### {name}.{label}"
            if callable(member):
                yield call(f"{name}.{label}", member)
            yield prose(member.__doc__ or "")


def page() -> str:
    names = sorted(qa.__all__, key=str.lower)
    paragraphs = [INTRODUCTION, ", ".join(map(link, names))]
    paragraphs += [paragraph for name in names for paragraph in entry(name) if paragraph]
    return "\n\n".join(paragraphs) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
