"""The Python blocks of each page run, in order, as one script."""

import pathlib
import re

import jax
import matplotlib
import pytest

ROOT = pathlib.Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]

matplotlib.use("agg")


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, x32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = "\n".join(BLOCK.findall(page.read_text("utf-8")))
    with jax.numpy_rank_promotion("allow"):
        exec(compile(script, str(page), "exec"), {"__name__": "manual"})
