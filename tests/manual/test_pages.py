"""The examples of the README and the manual run, each page from top to bottom."""

import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python[ \t]*\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    """Compiled with the page's own line numbers, so that a traceback points into it."""
    text = page.read_text(encoding="utf-8")
    for match in BLOCK.finditer(text):
        yield compile("\n" * text.count("\n", 0, match.start(1)) + match[1], page, "exec")


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    # A reader has JAX's default promotion, and not the strict one of the other tests.
    with jax.numpy_dtype_promotion("standard"):
        for example in examples(page):
            exec(example, names)
    plt.close("all")


def test_every_relative_link_leads_to_a_file():
    broken = [
        f"{page.name}: {target}"
        for page in PAGES
        for target in re.findall(r"\]\(([^)#\s]+)[^)]*\)", BLOCK.sub("", page.read_text("utf-8")))
        if "://" not in target and not (page.parent / target).exists()
    ]
    assert not broken
