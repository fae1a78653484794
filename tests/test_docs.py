"""The manual reads as plain Markdown, and its Python blocks and those of the docstrings run.

A block with a title, such as "needs an account", cannot run here and is only compiled.
"""

import inspect
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import matplotlib
import notebook
import numpy as np
import pennylane as qml
import pytest
import reference
import torch

import qaffine_ml as qa

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python(.*?)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
PAGES = {
    path.relative_to(ROOT).as_posix(): path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
TEXTS |= {name: inspect.cleandoc(getattr(qa, name).__doc__) for name in qa.__all__}
# The README runs from a wheel, the API's examples as docstrings, and a notebook's page as that.
RUN_ELSEWHERE = {"README.md", "docs/api.md"}
RUN_ELSEWHERE |= {f"docs/tutorials/{path.stem}.md" for path in notebook.NOTEBOOKS}


def runnable():
    """The texts that have code. Those that import Qiskit run on IBM's current client."""
    for name, text in TEXTS.items():
        if BLOCK.search(text) and name not in RUN_ELSEWHERE:
            marks = [pytest.mark.current_client] if "from qiskit" in text else []
            yield pytest.param(name, marks=marks)


@pytest.mark.parametrize("name", list(runnable()))
def test_the_blocks_run_in_order(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": name, "np": np, "qml": qml, "torch": torch, "qa": qa}
    for _, title, code in BLOCK.findall(TEXTS[name]):
        compiled = compile(textwrap.dedent(code), name, "exec")
        if not title:
            exec(compiled, namespace)


def test_the_drawing_in_the_manual_is_the_real_one():
    drawing = qa.draw(qa.AffineLayer(4, 4), torch.randn(4))
    assert drawing in TEXTS["docs/tutorials/first-steps.md"]


def test_the_reference_is_current():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), "Run `make reference`."


def test_the_reference_covers_the_pinned_interface():
    entries = re.split(r"^## (?:class )?", reference.page(), flags=re.MULTILINE)[1:]
    entries = dict(entry.split("\n", 1) for entry in entries)
    assert sorted(entries) == sorted(qa.__all__)
    pinned = (ROOT / "tests" / "fixtures" / "interface.txt").read_text(encoding="utf-8")
    for name, member in re.findall(r"^(\w+)\.(\w+)", pinned, re.MULTILINE):
        parents = re.findall(r"A subclass of \[`(\w+)`", entries[name])
        text = "".join(entries[owner] for owner in [name, *parents])
        assert re.search(rf"^(### \w+\.{member}$|(- |As in .*)`{member}`)", text, re.MULTILINE), (
            member
        )


def outside_code(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """Those of the headings, as a repository's viewer makes them."""
    headings = re.findall(r"^#+ (.*)", outside_code(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES.values(), ids=list(PAGES))
def test_a_page_needs_no_build_and_its_links_resolve(page):
    assert not re.search(r"^ *(--8<--|:::|!!!)", page.read_text(encoding="utf-8"), re.MULTILINE)
    text = re.sub(r"`[^`]*`", "", outside_code(page))
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", text):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_each_page_is_linked_from_the_first():
    linked = TEXTS["docs/index.md"] + TEXTS["docs/benchmarks/index.md"]
    names = {path.name for path in PAGES.values()} - {"README.md", "index.md"}
    assert [name for name in sorted(names) if f"{name})" not in linked] == []


def test_the_source_files_that_the_manual_names_exist():
    manual = "".join(map(outside_code, PAGES.values()))
    named = set(re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", manual)) - {"site/"}
    roots = [ROOT, ROOT / "qaffine_ml"]
    assert [path for path in named if not any((root / path).exists() for root in roots)] == []


def test_each_example_is_linked_from_the_manual():
    manual = "".join(TEXTS.values())
    scripts = [path.name for path in ROOT.glob("examples/[!_]*.py")]
    assert [name for name in scripts if f"](../examples/{name})" not in manual] == []


@pytest.mark.current_client
def test_the_readme_runs_from_a_wheel_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "qaffine_ml", source / "qaffine_ml")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = (source / "dist").glob("*.whl")
    shutil.unpack_archive(wheel, site, "zip")
    assert (site / "qaffine_ml" / "py.typed").exists()
    script = BLOCK.search(TEXTS["README.md"])[3] + "print(qa.__file__)"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=site, check=True, capture_output=True, encoding="utf-8"
    )
    assert Path(done.stdout.splitlines()[-1]).is_relative_to(site.resolve())
