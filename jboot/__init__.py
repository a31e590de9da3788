"""A fast, differentiable bootstrap on JAX."""

from jboot import learn, regression, schemes, stats, timeseries
from jboot._core.alerts import BootstrapWarning, PrecisionWarning
from jboot._inference.abc import abc_interval
from jboot._inference.bootstrap import bootstrap, from_replicates, resamples, weights
from jboot._inference.hypothesis import HypothesisTest, bootstrap_test
from jboot._inference.influence import influence
from jboot._inference.jackknife import Jackknife, jackknife
from jboot._inference.limits import Interval, resamples_needed
from jboot._inference.permutation import permutation_test
from jboot._inference.result import Result
from jboot._inference.simulation import Coverage, coverage, simulate
from jboot._inference.stream import bootstrap_stream
from jboot._inputs.host import host

__all__ = [
    "BootstrapWarning",
    "Coverage",
    "HypothesisTest",
    "Interval",
    "Jackknife",
    "PrecisionWarning",
    "Result",
    "abc_interval",
    "bootstrap",
    "bootstrap_stream",
    "bootstrap_test",
    "coverage",
    "from_replicates",
    "host",
    "influence",
    "jackknife",
    "learn",
    "permutation_test",
    "regression",
    "resamples",
    "resamples_needed",
    "schemes",
    "simulate",
    "stats",
    "timeseries",
    "weights",
]
