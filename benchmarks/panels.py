"""Absorbed effects, beside weighted demeaning in NumPy and beside none."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import jboot
from benchmarks.designs import cost_row
from jboot import regression, schemes

_B = 200


def _panel(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcy"))
    return frame.assign(firm=rng.integers(n // 20, size=n), year=rng.integers(20, size=n))


def _absorbed(panel: pd.DataFrame) -> Callable[[], Any]:
    data = regression.design("y ~ a + b + c | firm + year", panel)
    return lambda: jboot.bootstrap(0, regression.ols, data, _B, scheme=schemes.Clustered(panel["firm"])).std_error()


def _in_numpy(panel: pd.DataFrame) -> np.ndarray:
    """Five sweeps over the two factors for each resample."""
    rng, firm, year, found = np.random.default_rng(0), panel["firm"].to_numpy(), panel["year"].to_numpy(), []
    for _ in range(_B):
        w, columns = rng.multinomial(1000, np.full(1000, 1e-3))[firm], panel[list("abcy")].to_numpy().T.copy()
        for levels in (firm, year) * 5:
            masses = np.maximum(np.bincount(levels, w), 1)
            for column in columns:
                column -= (np.bincount(levels, w * column) / masses)[levels]
        products = columns * w @ columns.T
        found.append(np.linalg.solve(products[:3, :3], products[:3, 3]))
    return np.std(found, axis=0)


def panel_costs() -> Iterator[list[str]]:
    panel = _panel(20_000)
    ours, theirs = _absorbed(panel), functools.partial(_in_numpy, panel)
    np.testing.assert_allclose(ours(), theirs(), rtol=5 / np.sqrt(_B))
    yield cost_row(f"`ols`, 1,000 firms and 20 years, n = 20,000, B = {_B}", ours, "demeaning in NumPy", theirs, 0.33)
    yield cost_row("the same, with 10 times the rows and firms", _absorbed(_panel(200_000)), "the row above", ours, 12)
    tests = [
        functools.partial(regression.wild_test, 0, regression.design(f, panel), "a", clusters=panel["firm"] // 20)
        for f in ("y ~ a + b + c | firm", "y ~ a + b + c")
    ]
    yield cost_row("`wild_test`, 1,000 firms in 50 clusters", tests[0], "no effects", tests[1], 3)
