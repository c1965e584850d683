"""Run the Python in the README and the docs, and hold the API page to the package."""

import importlib
import inspect
import re
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = {str(p.relative_to(ROOT)): p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!https?:)([^)#\s]+)")


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in text_of(page)])
def test_the_pages_code_runs_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    text, namespace = text_of(page), {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python")
    for block in blocks:
        # Padded, so that a traceback gives the line in the page.
        source = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        exec(compile(source, PAGES[page], "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_the_pages_links_lead_to_files(page):
    prose = re.sub(r"`+[^`]*`+", "", text_of(page))
    assert [link for link in LINK.findall(prose) if not (PAGES[page].parent / link).exists()] == []


@pytest.mark.parametrize("name", ["pymc_polyagamma", "pymc_polyagamma.baselines"])
def test_the_api_page_lists_every_public_name_and_argument(name):
    module = importlib.import_module(name)
    section = text_of("docs/api.md").split(f"## `{name}`\n")[1].split("\n## ")[0]
    listed = dict(re.findall(r"^\| `(\w+)(?:\((.*?)\))?` \|", section, re.MULTILINE))
    assert set(listed) == set(module.__all__)
    for public, arguments in listed.items():
        if arguments or inspect.isfunction(getattr(module, public)):
            parameters = inspect.signature(getattr(module, public)).parameters
            assert re.findall(r"(?:^|, )\**(\w+)", arguments) == list(parameters), public
