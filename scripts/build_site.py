"""Build the manual in site/, with Zensical: `python -m scripts.build_site`.

The README, the notebooks and the API reference first become pages beside those of docs/. Equations
become MathML afterwards, so the built site loads nothing from elsewhere.
"""

import base64
import html
import posixpath
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import ModuleType

import nbformat
from latex2mathml.converter import convert

import jaxsplines

ROOT = Path(__file__).parents[1]
PAGES, SITE = ROOT / "build" / "manual", ROOT / "site"
_ROOT_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "LICENSE": "LICENSE.txt",
    "CITATION.cff": "CITATION.txt",
}
_LINK = re.compile(r"\]\((?!https?:|#)([^)#]+)")
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_CODE = re.compile(r"<(a|pre|h\d|nav)\b.*?</\1>|<code>([\w.]+)</code>", re.DOTALL)


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    for name, content in _pages():
        (PAGES / name).parent.mkdir(parents=True, exist_ok=True)
        (PAGES / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    subprocess.run(
        [sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT, check=True
    )
    for path in SITE.rglob("*.html"):
        page = path.relative_to(SITE).as_posix()
        path.write_text(_finished(path.read_text(encoding="utf-8"), page), encoding="utf-8")


def _pages() -> Iterator[tuple[str, str | bytes]]:
    for source in [*_ROOT_PAGES, *(f"docs/{path.name}" for path in ROOT.glob("docs/*"))]:
        content, page = (ROOT / source).read_bytes(), _page_for(source)
        yield page, _relinked(content.decode(), source, page) if page.endswith(".md") else content
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        source, figures = f"notebooks/{path.name}", {}
        text = "\n\n".join(_notebook_parts(path, figures))
        yield _page_for(source), _relinked(text, source, _page_for(source))
        yield from ((f"notebooks/{name}", image) for name, image in figures.items())
    yield from _reference()


def _reference() -> Iterator[tuple[str, str]]:
    """A page for each subpackage, and one for the names that they share."""
    shared = [
        "# `jaxsplines`",
        "[Conventions](../batching.md#conventions) explains the signatures.",
    ]
    for name in jaxsplines.__all__:
        if isinstance(getattr(jaxsplines, name), ModuleType):
            papers = "Equation numbers are those of [the papers](../papers.md)."
            yield (
                f"reference/{name}.md",
                f"# `jaxsplines.{name}`\n\n{papers}\n\n::: jaxsplines.{name}\n",
            )
        elif name not in jaxsplines.reports.__all__:
            members = ", members: [message]" if name == "Status" else ""
            shared.append(
                f"::: jaxsplines.{name}\n    options: {{show_root_heading: true{members}}}"
            )
    rows = (f"| `{code.name}` | {code.value} | {code.message} |" for code in jaxsplines.Status)
    shared += ["## Statuses", "\n".join(["| Status | Code | Meaning |", "|---|---|---|", *rows])]
    yield "reference/jaxsplines.md", "\n\n".join(shared) + "\n"


def _finished(content: str, page: str) -> str:
    """With its equations set, and its public names linked to the reference."""

    def equation(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    def link(found: re.Match[str]) -> str:
        if not (target := _public_names().get(found[2])):
            return found[0]
        home = f"reference/{target.split('.')[-2]}.html"
        home = posixpath.relpath(home, posixpath.dirname(page) or ".")
        return f'<a href="{home}#{target}">{found[0]}</a>'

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


if __name__ == "__main__":
    main()
