"""The Python blocks of each page run, in order, as one script, and print what the page shows."""

import pathlib
import re

import jax
import matplotlib
import pytest

ROOT = pathlib.Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
DECIMAL = re.compile(r"(-?\d+\.\d+)")
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]

matplotlib.use("agg")


def is_shown_as(printed, shown):
    """Another machine may round differently, and so move a last digit, or a count by one."""
    ours, theirs = (DECIMAL.split(text) for text in (printed, shown))
    return [words.split() for words in ours[::2]] == [words.split() for words in theirs[::2]] and all(
        float(x) == pytest.approx(float(y), rel=0.02, abs=1.5 * 10 ** -len(y.partition(".")[2]))
        for x, y in zip(ours[1::2], theirs[1::2], strict=True)
    )


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_is_shown(page, x32, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        with jax.numpy_rank_promotion("allow"):
            exec(compile(code, str(page), "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or is_shown_as(printed, shown), printed
