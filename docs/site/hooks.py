"""What the site needs so that the same pages also read well in the repository."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]


def _formulas(source: str, *_: Any, **__: Any) -> str:
    """As MathML, which browsers draw without a script. Each line is one formula."""
    lines = (line.removesuffix("\\\\") for line in source.splitlines() if "{gather*}" not in line)
    return f'<div class="formulas">{"".join(convert(x, display="block") for x in lines)}</div>'


def on_config(config: Any) -> None:
    fence = {"name": "math", "class": "math", "format": _formulas}
    config.mdx_configs.setdefault("pymdownx.superfences", {})["custom_fences"] = [fence]


def on_files(files: Files, config: Any) -> None:
    """The README is the home page."""
    text = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"\$([^$\n]+)\$", lambda found: convert(found[1]), markdown)
    return markdown.replace("](../README.md", "](index.md")
