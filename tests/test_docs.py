"""The manual's examples run."""

import re
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def run_examples(page, name):
    torch.manual_seed(0)
    names = {"__name__": "__main__"}
    for example in EXAMPLE.findall(page):
        exec(compile(example, name, "exec"), names)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(text(p))], ids=lambda p: p.name
)
def test_the_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(text(page), page.name)


@pytest.mark.parametrize("folder", [ROOT, ROOT / "experiments"], ids=["root", "experiments"])
def test_a_readme_links_to_files_that_exist(folder):
    targets = re.findall(r"\]\((?!http)([^)#]+)", text(folder / "README.md"))
    assert targets
    assert [target for target in targets if not (folder / target).exists()] == []
