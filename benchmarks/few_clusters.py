"""The wild cluster tests beside wildboottest, which gives a p-value and no interval."""

from typing import Any

import numpy as np
from wildboottest.wildboottest import WildboottestCL

from benchmarks.workloads import Workload
from jboot import regression


def by_wildboottest(x: np.ndarray, y: np.ndarray, labels: np.ndarray, count: int) -> float:
    """Through its class, which skips the statsmodels model that its function asks for."""
    test = WildboottestCL(x, y, labels, np.eye(x.shape[1])[-1], count, seed=0)
    test.get_scores(bootstrap_type="11", impose_null=True)
    test.get_weights(weights_type="rademacher")
    for step in (test.get_numer, test.get_denom, test.get_tboot, test.get_vcov, test.get_tstat, test.get_pvalue):
        step()
    return test.pvalue


def wild_jobs() -> list[Workload]:
    n, p, groups, count = 100_000, 10, 50, 9999
    rng = np.random.default_rng(0)
    labels = rng.integers(groups, size=n)
    x = regression.add_intercept(rng.normal(size=(n, p - 1)) + rng.normal(size=(groups, p - 1))[labels])
    y = x[:, :-1].sum(axis=1) + rng.normal(size=n) + rng.normal(size=groups)[labels]

    def with_interval() -> Any:
        test = regression.wild_test(0, (x, y), p - 1, count, clusters=labels)
        return np.array([float(value) for value in (test.pvalue, *test.interval)])[0]

    def f_test() -> float:
        return float(regression.f_test(0, (x, y), [p - 1], count, clusters=labels).pvalue)

    def noise() -> float:
        return np.sqrt(f_test() * (1 - f_test()) / count)

    size = f"{groups} clusters, {p} columns, n = {n:,}, B = {count:,}"
    return [
        Workload(f"{name}, {size}", "wildboottest", target, ours, lambda: by_wildboottest(x, y, labels, count), noise)
        for name, target, ours in [("`wild_test` with its interval", 10, with_interval), ("`f_test`", None, f_test)]
    ]
