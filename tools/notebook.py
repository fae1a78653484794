"""Execute each notebook of the manual, and write it out as the Markdown page beside it.

The notebook is the source. Its page is for readers of the site and of plain text.
"""

import base64
import json
import tempfile
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parents[1] / "docs"
NOTEBOOKS = sorted(DOCS.glob("tutorials/*.ipynb"))


def executed(path: Path, folder: Path, appended: str = "") -> Any:
    """The notebook with fresh outputs, from a run in `folder`. `appended` is one more cell."""
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    if appended:
        notebook.cells.append(nbformat.v4.new_code_cell(appended))
    return nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)


def is_kept(output: dict[str, Any]) -> bool:
    """Printed text and pictures are kept. Progress bars and logs depend on the machine."""
    return output.get("name") == "stdout" or "image/png" in output.get("data", {})


def files(path: Path) -> dict[Path, bytes]:
    """The page of a notebook and its pictures, from the outputs that the notebook holds."""
    parts = [f"<!-- `make tutorial` writes this page. To change it, change {path.name}. -->"]
    pictures = {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in filter(is_kept, cell.get("outputs", [])):
            if "text" in output:
                parts.append(f"```text\n{''.join(output['text']).rstrip()}\n```")
            else:
                name = f"images/{path.stem}-{cell['id']}.png"
                pictures[DOCS / name] = base64.b64decode(output["data"]["image/png"])
                parts.append(f"![{cell['metadata']['alt']}](../{name})")
    return {path.with_suffix(".md"): ("\n\n".join(parts) + "\n").encode(), **pictures}


def refresh(path: Path) -> None:
    import nbformat

    with tempfile.TemporaryDirectory() as folder:
        notebook = executed(path, Path(folder))
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = list(filter(is_kept, cell.outputs))
    nbformat.write(notebook, path)
    for target, content in files(path).items():
        target.write_bytes(content)


if __name__ == "__main__":
    for source in NOTEBOOKS:
        refresh(source)
