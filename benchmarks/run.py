"""Run the benchmarks, and write their tables and plots into the manual.

A suite is any module of this folder with a function `run(quick)`, which returns its tables by name,
each a list of rows. `tables.py` shows how a page marks the place of one. A suite may also have
`PLOTS`, which maps the name of a table to a function from its rows to a Matplotlib figure. That is
saved as docs/results/NAME.png.
"""

import argparse
import importlib
import re
from pathlib import Path

import plots
import tables
import torch

FOLDER = Path(__file__).resolve().parent


def suites() -> list[str]:
    """Found by reading, since importing a suite may need a package that the others do not."""
    return [
        path.stem
        for path in sorted(FOLDER.glob("*.py"))
        if re.search(r"^def run\(\s*quick\b", path.read_text(encoding="utf-8"), re.MULTILINE)
    ]


def measure(suite: str, pictures: Path, *, quick: bool) -> dict[str, list[dict]]:
    """Run a suite, print its tables and save its plots. The tables come back as suite/name."""
    module = importlib.import_module(suite)
    torch.manual_seed(0)
    results = module.run(quick)
    for name, rows in results.items():
        print(f"\n{suite}/{name}\n{tables.markdown(rows)}", flush=True)
    pictures.mkdir(parents=True, exist_ok=True)
    for name, plot in (plots.PLOTS | getattr(module, "PLOTS", {})).items():
        if name in results:
            plot(results[name]).savefig(pictures / f"{name}.png", dpi=100)
    return {f"{suite}/{name}": rows for name, rows in results.items()}


def main(argv: list[str] | None = None, docs: Path = tables.DOCS) -> None:
    known = suites()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(known)}; all by default")
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes; plots go to outputs/, and docs/ stays"
    )
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.suites) - set(known):
        parser.error(f"no such suite: {', '.join(sorted(unknown))}")

    pages, homeless = tables.places(docs), []
    pictures = docs.parent / "outputs" if arguments.quick else docs / "results"
    for suite in dict.fromkeys(["machine", *(arguments.suites or known)]):
        for name, rows in measure(suite, pictures, quick=arguments.quick).items():
            if name not in pages:
                homeless.append(name)
            elif not arguments.quick:
                tables.publish(pages[name], name, rows)
    if homeless:
        markers = "".join(f"\n<!-- table: {name} -->\n{tables.CLOSING}" for name in homeless)
        raise SystemExit(f"No page has a place for some tables. Add to one in docs/:{markers}")


if __name__ == "__main__":
    main()
