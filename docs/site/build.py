"""Build the site in `build/site`, from the README, the manual, the examples and the docstrings.

The manual's pages are plain Markdown, so all that only Sphinx understands is written here.
"""

import argparse
import ast
import importlib
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build"
SOURCE = BUILD / "pages"
PUBLIC_MODULES = ("pymc_polyagamma", "pymc_polyagamma.baselines")
NEED_DATA_FILES = {"classification"}

LINK = re.compile(r"\[([^\]\n]*)\]\((?!https?:|#)([^)#\s]+)([^)\s]*)\)")
GENERATED = {ROOT / "README.md": "index.md", ROOT / "examples": "gallery.md"}


def relinked(page: Path) -> str:
    """Return a page with its links leading to the site's pages, or to files to download."""

    def relink(match: re.Match) -> str:
        text, path, anchor = match.groups()
        target = (page.parent / path).resolve()
        if target in GENERATED:
            path = GENERATED[target]
        elif target.is_dir():
            return text
        elif target.is_relative_to(ROOT / "docs"):
            path = target.relative_to(ROOT / "docs").as_posix()
        elif target.exists():
            path = "path:" + Path(os.path.relpath(target, SOURCE)).as_posix()
        return f"[{text}]({path}{anchor})"

    return LINK.sub(relink, page.read_text("utf-8"))


def directive(name: str, *lines: str) -> str:
    return "\n".join([f"\n```{{{name}}}", *lines, "```\n"])


def manual(pages: list[Path], readme: str) -> str:
    """List the pages in the order of the README's last links to them, and then any others."""
    place = {path: number for number, (_, path, _) in enumerate(LINK.findall(readme))}
    names = sorted((page.name for page in pages), key=lambda name: place.get(name, sys.maxsize))
    return "# Manual\n" + directive("toctree", ":maxdepth: 2", "", *names)


def examples() -> list[Path]:
    scripts = sorted(ROOT.glob("examples/*.py"))
    return [script for script in scripts if '__name__ == "__main__"' in script.read_text("utf-8")]


def draw_pictures(folder: Path) -> None:
    """Run each example that has changed since it was last run, in a folder of its own."""
    for script in examples():
        done = folder / script.stem / "done"
        is_current = done.exists() and done.stat().st_mtime > script.stat().st_mtime
        if not is_current and script.stem not in NEED_DATA_FILES:
            shutil.rmtree(done.parent, ignore_errors=True)
            done.parent.mkdir(parents=True)
            subprocess.run([sys.executable, script], cwd=done.parent, check=True)
            done.touch()


def gallery(folder: Path) -> str:
    parts = ["# Gallery", "Each script runs by itself, and draws the pictures below its name."]
    for script in examples():
        description = ast.get_docstring(ast.parse(script.read_text("utf-8")))
        link = f"[Download the script](path:../../examples/{script.name})"
        parts += [f"## {script.name}", description, link]
        if script.stem in NEED_DATA_FILES:
            parts.append("It needs [data files](reproductions.md) that the package does not ship.")
            continue
        output = folder / script.stem / "output"
        if not output.is_dir():
            sys.exit(f"{script.name} has left no pictures in {output}.")
        copies = shutil.copytree(output, SOURCE / "pictures" / script.stem)
        for picture in sorted(copies.glob("*.png")):
            parts.append(f"![{picture.stem}]({picture.relative_to(SOURCE).as_posix()})")
    return "\n\n".join(parts)


def arguments(cls: type) -> str:
    """Return the signature of a class that users build. Sphinx would show that of `__new__`."""
    if "Parameters" not in cls.__doc__:
        return "()"
    _, *parameters = inspect.signature(cls.__init__).parameters.values()
    return str(inspect.Signature([x.replace(annotation=x.empty) for x in parameters]))


def reference() -> str:
    lines = ["# Reference"]
    for name in PUBLIC_MODULES:
        module, entries = importlib.import_module(name), [f".. module:: {name}", ""]
        for public in module.__all__:
            if inspect.isclass(member := getattr(module, public)):
                entries += [f".. autoclass:: {public}{arguments(member)}", "   :members:", ""]
            else:
                entries += [f".. autofunction:: {public}", ""]
        lines += [f"## `{name}`", directive("eval-rst", *entries)]
    return "\n".join(lines)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pictures", type=Path, help="use these, and do not run the examples")
    pictures = parser.parse_args().pictures
    if pictures is None:
        draw_pictures(pictures := BUILD / "pictures")

    for folder in (SOURCE, BUILD / "site"):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "docs" / "images", SOURCE / "images")
    pages, readme = sorted(ROOT.glob("docs/*.md")), relinked(ROOT / "README.md")
    texts = {page.name: relinked(page) for page in pages} | {
        "index.md": readme + directive("toctree", ":hidden:", "", "manual", "gallery", "reference"),
        "manual.md": manual(pages, readme),
        "gallery.md": gallery(pictures),
        "reference.md": reference(),
    }
    for name, text in texts.items():
        (SOURCE / name).write_text(text, "utf-8")
    options = ["--fail-on-warning", "--quiet", "--conf-dir", str(Path(__file__).parent)]
    folders = ["--doctree-dir", SOURCE / ".doctrees", SOURCE, BUILD / "site"]
    return build_main([*options, *map(str, folders)])


if __name__ == "__main__":
    sys.exit(main())
