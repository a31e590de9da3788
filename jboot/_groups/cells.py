"""Where the groups of `by` meet the units and the strata of a scheme that draws on the whole sample."""

from typing import Any, NamedTuple

import numpy as np

from jboot._core.gathers import take
from jboot._core.types import Rows, Vector, Weights
from jboot._driver.rewrites import spread_to_rows
from jboot._sampling.design import Design
from jboot._tracing.tasks import Task


class Cells(NamedTuple):
    """A cell is what a group has of one unit, and a substratum is what it has of one stratum."""

    of_rows: Rows
    units: Rows  # of each cell
    substrata: Rows  # of each cell
    strata: Rows  # of each substratum
    groups: Rows  # of each substratum


def _at_rows(weights: Vector, units: Rows, rows: Rows) -> Weights:
    return spread_to_rows(weights, take(units, rows))


def by_unit(weights: Vector, units: Rows) -> Any:
    """A function from rows to their units' weights. A group that calls it keeps its sums over units, not rows."""
    return Task(_at_rows, weights, units)


def _pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two parts of each distinct pair, and the number of each given one among those."""
    _, rows, numbers = np.unique(first.astype(np.int64) * (int(second.max()) + 1) + second, True, True)
    return first[rows], second[rows], numbers


def cells_of(codes: np.ndarray, design: Design) -> Cells:
    rows = np.arange(len(codes))
    of_cells, units, of_rows = (
        (codes, rows, rows) if design.clusters is None else _pairs(codes, np.asarray(design.clusters))
    )
    of_substrata, strata, substrata = _pairs(
        of_cells, 0 * units if design.strata is None else np.asarray(design.strata)[units]
    )
    return Cells._make(x.astype(np.int32) for x in (of_rows, units, substrata, strata, of_substrata))
