"""An MkDocs hook that gives a page of the site to each script that the manual links to.

A link such as ../examples/digits.py works in the repository, but leads out of the site.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[1]
SCRIPT = re.compile(r"\]\((?P<to_docs>(?:\.\./)*)\.\./(?P<path>[\w/]+\.py)\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    manual = "".join(page.content_string for page in files.documentation_pages())
    for script in sorted({link["path"] for link in SCRIPT.finditer(manual)}):
        code = (ROOT / script).read_text(encoding="utf-8")
        content = f"# {script}\n\n````python\n{code}````\n"
        path, unlisted = f"scripts/{script}.md", InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, path, content=content, inclusion=unlisted))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return SCRIPT.sub(r"](\g<to_docs>scripts/\g<path>.md)", markdown)
