"""The examples in each release's manual still run."""

import re

import pytest

from tests.releases.stored import RELEASES
from tests.test_docs import EXAMPLE, run_examples


def pages():
    for release, folder in RELEASES.items():
        text = (folder / "manual.txt").read_text(encoding="utf-8")
        parts = re.split(r"^## (\S+\.md)$", text, flags=re.MULTILINE)[1:]
        for name, page in zip(parts[::2], parts[1::2], strict=True):
            yield pytest.param(page, id=f"{release}-{name}")


@pytest.mark.exhaustive
@pytest.mark.parametrize("page", list(pages()))
def test_the_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert EXAMPLE.search(page)
    run_examples(page, "the released manual")
