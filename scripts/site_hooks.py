"""What MkDocs needs beyond its plugins: the README and notebooks as pages, equations, and links.

Equations become MathML here, so the built site loads nothing from elsewhere.
"""

import base64
import html
import posixpath
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import jaxsplines

ROOT = Path(__file__).parents[1]
_ROOT_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "LICENSE": "LICENSE.txt",
    "CITATION.cff": "CITATION.txt",
}
_LINK = re.compile(r"\]\((?!https?:|#)([^)#]+)")
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_CODE = re.compile(r"<(a|pre|h\d|autoref)\b.*?</\1>|<code>([\w.]+)</code>", re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    for name, page in _ROOT_PAGES.items():
        text = _relinked((ROOT / name).read_text(encoding="utf-8"), name, page)
        files.append(File.generated(config, page, content=text))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        source, figures = f"notebooks/{path.name}", {}
        text = _relinked("\n\n".join(_notebook_parts(path, figures)), source, _page_for(source))
        for name, content in {f"{path.stem}.md": text, **figures}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    name = page.file.src_uri
    if page.file.generated_by:
        return markdown
    rows = (
        f"| `{status.name}` | {status.value} | {status.message} |" for status in jaxsplines.Status
    )
    table = "\n".join(["| Status | Code | Meaning |", "|---|---|---|", *rows])
    return _relinked(markdown, f"docs/{name}", name).replace("<!-- statuses -->", table)


def on_page_content(content: str, **_: Any) -> str:
    def equation(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    def link(found: re.Match[str]) -> str:
        if target := _public_names().get(found[2]):
            return f'<autoref identifier="{target}" optional>{found[0]}</autoref>'
        return found[0]

    return _CODE.sub(link, _EQUATION.sub(equation, content))


def _page_for(source: str) -> str:
    """Where a file of the repository is on the site."""
    return _ROOT_PAGES.get(source) or source.removeprefix("docs/").replace(".ipynb", ".md")


def _relinked(text: str, source: str, page: str) -> str:
    """Links that work in the repository, made to work on the site."""

    def moved(found: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), found[1]))
        return "](" + posixpath.relpath(_page_for(target), posixpath.dirname(page) or ".")

    parts = re.split(r"(```.*?```)", text, flags=re.DOTALL)
    return "".join(part if part.startswith("```") else _LINK.sub(moved, part) for part in parts)


def _notebook_parts(path: Path, figures: dict[str, bytes]) -> Iterator[str]:
    """A notebook's cells and stored outputs as Markdown. Its images go into `figures`."""
    for cell in nbformat.read(path, 4).cells:
        if cell.cell_type == "markdown":
            yield re.sub(r"(?m)^\$\$(.+?)\$\$[ \t]*$", r"\n$$\1$$\n", cell.source, flags=re.DOTALL)
            continue
        yield f"```python\n{cell.source}\n```"
        for output in cell.outputs:
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                name = f"{path.stem}-{len(figures) + 1}.png"
                figures[name] = base64.b64decode(data["image/png"])
                yield f"![Figure {len(figures)} of this notebook]({name})"
            elif "text/markdown" in data:
                yield data["text/markdown"]
            else:
                yield f"```text\n{data['text/plain'].rstrip()}\n```"


@cache
def _public_names() -> dict[str, str]:
    """The reference entry for each way of writing a public name, where only one is meant."""
    found: dict[str, set[str]] = {}
    for outer in jaxsplines.__all__:
        package = getattr(jaxsplines, outer)
        if isinstance(package, ModuleType):
            paths = [f"jaxsplines.{outer}.{name}" for name in package.__all__]
        else:
            paths = [] if outer in jaxsplines.reports.__all__ else [f"jaxsplines.{outer}"]
        for path in paths:
            for dots in range(path.count(".") + 1):
                found.setdefault(path.split(".", dots)[-1], set()).add(path)
    # A plain word in code type is as often an argument or a column, unless it is the main entry.
    return {
        name: paths.pop()
        for name, paths in found.items()
        if len(paths) == 1 and (not (name.isalpha() and name.islower()) or name == "recover")
    }
