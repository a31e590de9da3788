"""Names for an estimator's components, and warnings that name its groups."""

import functools
from typing import Any

import jax
import numpy as np

from jboot._core.alerts import share, warn
from jboot._core.numerics import ravel_on_host
from jboot._core.tracing import is_concrete
from jboot._core.types import PyTree
from jboot._functions.estimators import Estimator
from jboot._functions.partition import Partition
from jboot._inputs.containers import frame_columns
from jboot._report.names import component_names, some_of, without_axes

_REGRESSIONS = {f"jboot._built_in.{name}" for name in ("least_squares", "glm", "quantile_regression", "cox")}


def _design_columns(function: Any, data: Any) -> list[Any] | None:
    while isinstance(function, functools.partial):
        function = function.func
    if getattr(function, "__module__", None) not in _REGRESSIONS or not isinstance(data, tuple | list):
        return None
    return list(frame_columns(data[0]) or ()) or None


def known_names(estimator: Estimator, data: Any, estimate: PyTree) -> tuple[str, ...] | None:
    """From the labels of a host function's result, or from the columns of a regression's design."""
    one = without_axes(estimate, estimator.by is not None)
    if estimator.host is not None:
        layout = estimator.host.layout
        labels: Any = layout and layout.labels and layout.leaf_labels
    else:
        labels = (columns := _design_columns(estimator.function.python, data)) and [columns]
    return tuple(component_names(one, labels=labels)) if labels else None


def _chosen(labels: tuple[Any, ...], flags: Any) -> str:
    return some_of([labels[i] for i in np.flatnonzero(flags)])


def _in_one_cluster(by: Partition) -> np.ndarray:
    if by.cells is None:
        return np.zeros(by.n_groups, bool)
    return np.bincount(np.asarray(by.cells.groups)[np.asarray(by.cells.blocks)]) == 1


def report_groups(by: Partition, labels: tuple[Any, ...], estimate: PyTree | None, replicates: PyTree) -> None:
    """Warns of the groups that gave NaN. For replicates that extend a run there is no `estimate`."""
    if not is_concrete((by, estimate, replicates)):
        return
    lone = np.zeros(len(labels), bool) if by.lone is None else np.asarray(by.lone)
    enclosed = _in_one_cluster(by) & ~lone
    if estimate is not None:
        if lone.any():
            warn(f"There is only one row in {_chosen(labels, lone)}, so everything but the estimate is NaN there.")
        if enclosed.any():
            warn(
                f"There is only one cluster in {_chosen(labels, enclosed)}, so the replicates there have either "
                "failed or cannot show the variance."
            )
        if (undefined := np.isnan(ravel_on_host(estimate, 1)).any(axis=1) & ~lone).any():
            warn(f"The estimator gives NaN on the sample itself, in {_chosen(labels, undefined)}.")
    failed = np.isnan(ravel_on_host(replicates, 2)).any(axis=2).sum(axis=0) * ~(lone | enclosed)
    if failed.any():
        most = share(failed.max(), len(jax.tree.leaves(replicates)[0]))
        warn(
            f"In {_chosen(labels, failed)}, {'up to ' if np.count_nonzero(failed) > 1 else ''}{most} "
            f"{'new ' if estimate is None else ''}replicates failed (gave NaN) and are left out."
            + ("" if by.separate else " A group fails in a resample that gives it no weight.")
        )
