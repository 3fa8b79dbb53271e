"""What the site needs so that the same pages also read well in the repository."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]


def _mathml(latex: str, display: str) -> str:
    """Browsers draw this without a script. The converter takes `\\sim` for a plain tilde."""
    return convert(latex, display=display).replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")


def _formulas(source: str, *_: Any, **__: Any) -> str:
    """Each line is one formula."""
    lines = (line.removesuffix("\\\\") for line in source.splitlines() if "{gather*}" not in line)
    return f'<div class="formulas">{"".join(_mathml(x, "block") for x in lines)}</div>'


def on_config(config: Any) -> None:
    fence = {"name": "math", "class": "math", "format": _formulas}
    config.mdx_configs.setdefault("pymdownx.superfences", {})["custom_fences"] = [fence]


def on_files(files: Files, config: Any) -> None:
    """The README is the home page."""
    text = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    # Without the span, a formula at the start of a line would end its paragraph.
    markdown = re.sub(
        r"\$([^$\n]+)\$", lambda x: f"<span>{_mathml(x[1], 'inline')}</span>", markdown
    )
    return markdown.replace("](../README.md", "](index.md")
