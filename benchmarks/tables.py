"""Tables in Markdown, and their places in the manual.

The table `dense` of the suite `speed` stands between these two lines, in any one page of docs/:

    <!-- table: speed/dense -->
    <!-- end of table -->
"""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
OPENING = re.compile(r"^<!-- table: (\w+/\w+) -->$", re.MULTILINE)
CLOSING = "<!-- end of table -->"


def cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def markdown(rows: list[dict]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] + ["--:"] * (len(names) - 1)]
    lines += [[cell(row.get(name, "")) for name in names] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def places(docs: Path = DOCS) -> dict[str, Path]:
    """The page of each table."""
    pages: dict[str, Path] = {}
    for page in sorted(docs.rglob("*.md")):
        for name in OPENING.findall(page.read_text(encoding="utf-8")):
            if name in pages:
                raise ValueError(f"{name} stands twice: in {pages[name].name} and {page.name}.")
            pages[name] = page
    return pages


def split(page: Path, name: str) -> tuple[str, str, str]:
    """The text of a page before, between and after the markers of a table."""
    before, opening, rest = page.read_text(encoding="utf-8").partition(f"<!-- table: {name} -->")
    table, closing, after = rest.partition(CLOSING)
    if not closing or OPENING.search(table):
        raise ValueError(f"In {page.name}, the table {name} lacks its line {CLOSING}.")
    return before + opening, table.strip(), closing + after


def publish(page: Path, name: str, rows: list[dict]) -> None:
    before, _, after = split(page, name)
    page.write_text(f"{before}\n\n{markdown(rows)}\n\n{after}", encoding="utf-8")
