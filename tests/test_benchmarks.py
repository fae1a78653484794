"""The benchmarks run, and their tables are the ones in the manual. Nothing here is timed."""

import re
import textwrap

import pytest
import run
import tables

PAGES = tables.places()
# These use Qiskit, and `make benchmarks` runs beside IBM's current client.
WITH_QISKIT = ("chip", "gates", "noise", "planning")
SUITES = [
    pytest.param(name, marks=[pytest.mark.current_client] if name in WITH_QISKIT else [])
    for name in run.suites()
]
MARKED = "Before.\n\n<!-- table: {} -->\nstale\n<!-- end of table -->\n\nAfter.\n"
SUITE = """
    from matplotlib.figure import Figure

    PLOTS = {"sizes": lambda rows: Figure()}

    def run(quick=False):
        return {"sizes": [{"size": 1000, "error": 0.12345}]}
"""


@pytest.mark.parametrize("suite", SUITES)
def test_a_suite_makes_the_tables_and_plots_that_the_manual_shows(suite, tmp_path):
    results = run.measure(suite, tmp_path, quick=True)
    assert set(results) == {name for name in PAGES if name.startswith(f"{suite}/")}
    for name, rows in results.items():
        _, published, _ = tables.split(PAGES[name], name)
        assert published.splitlines()[:2] == tables.markdown(rows).splitlines()[:2]
        picture = f"{name.partition('/')[2]}.png"
        shown = f"results/{picture})" in PAGES[name].read_text(encoding="utf-8")
        assert (tmp_path / picture).exists() == shown


def test_every_published_table_and_plot_has_a_suite():
    suites, names = zip(*(name.split("/") for name in PAGES), strict=True)
    assert set(suites) == set(run.suites())
    assert len(set(names)) == len(names)  # Plots are saved under these.
    published = {path.name for path in (tables.DOCS / "results").iterdir()}
    assert published <= {f"{name}.png" for name in names}


@pytest.fixture
def docs(tmp_path, monkeypatch):
    """A manual of two pages, beside a folder with one new suite and one helper."""
    (tmp_path / "novel.py").write_text(textwrap.dedent(SUITE))
    (tmp_path / "helper.py").write_text("def run(model): ...")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(run, "FOLDER", tmp_path)
    docs = tmp_path / "docs"
    docs.mkdir()
    (docs / "machine.md").write_text(MARKED.format("machine/machine"))
    (docs / "page.md").write_text(MARKED.format("novel/sizes"))
    return docs


def test_a_new_suite_is_found_and_written_between_its_markers(docs):
    run.main([], docs)
    table = "\n| size | error |\n| --- | --: |\n| 1,000 | 0.123 |\n"
    assert (docs / "page.md").read_text() == MARKED.format("novel/sizes").replace("stale", table)
    assert (docs / "results" / "sizes.png").exists()


def test_a_quick_run_leaves_the_manual_alone(docs):
    before = {path: path.read_bytes() for path in docs.iterdir()}
    run.main(["--quick"], docs)
    assert {path: path.read_bytes() for path in docs.iterdir()} == before
    assert (docs.parent / "outputs" / "sizes.png").exists()


def test_a_table_without_a_place_is_printed_and_reported(docs, capsys):
    (docs / "page.md").unlink()
    with pytest.raises(SystemExit, match=re.escape("<!-- table: novel/sizes -->")):
        run.main([], docs)
    assert "| 1,000 | 0.123 |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (2 * MARKED.format("novel/sizes"), "stands twice"),
        ("<!-- table: novel/sizes -->\n" + MARKED.format("novel/other"), "lacks its line"),
    ],
)
def test_broken_markers_lose_no_text(docs, text, message):
    (docs / "page.md").write_text(text)
    with pytest.raises(ValueError, match=message):
        run.main([], docs)
    assert (docs / "page.md").read_text() == text
