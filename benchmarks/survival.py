"""Races of a Cox model and of quantile regression, each against a loop over statsmodels."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.regression.quantile_regression import QuantReg
from statsmodels.tools.sm_exceptions import IterationLimitWarning

from benchmarks.workloads import Workload, interval_job, linear_model
from jboot import regression, survival


def looped(fit: Callable[..., Any], data: tuple[np.ndarray, ...], count: int) -> Callable[[], np.ndarray]:
    def limits() -> np.ndarray:
        draws = np.random.default_rng(0).integers(len(data[0]), size=(count, len(data[0])))
        with warnings.catch_warnings(action="ignore", category=IterationLimitWarning):
            return np.quantile([fit(*(part[rows] for part in data)).params for rows in draws], [0.025, 0.975], axis=0)

    return limits


def censored_model(n: int = 1000, p: int = 5) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """About a third of the times are censored."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    death, loss = rng.exponential(np.exp(-x @ np.linspace(-0.5, 0.5, p))), rng.exponential(2, n)
    return x, np.minimum(death, loss), death <= loss


def survival_jobs() -> list[Workload]:
    censored, pair = censored_model(), linear_model()[:2]
    # Repeated rows tie, and Breslow's rule, statsmodels' default, treats them as jboot treats a row's weight.
    cox = "statsmodels' `PHReg`, looped", looped(lambda x, time, event: PHReg(time, x, event).fit(), censored, 100)
    quantile = "statsmodels' `QuantReg`, looped", looped(lambda x, y: QuantReg(y, x).fit(), pair, 200)
    return [
        interval_job("`survival.cox`, 5 columns", survival.cox, censored, 100, "percentile", cox, 50),
        interval_job("`regression.quantile`, 10 columns", regression.quantile, pair, 200, "percentile", quantile, 5),
    ]
