"""The cells of a study: all combinations of its grid's values."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jboot._inputs.options import describe

COLUMNS = ("name", "mean", "mc_error", "n_runs", "n_failed")


def plain(value: Any, name: str) -> Any:
    """As Python's own number, text, boolean or None, or a tuple of those."""
    if isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if type(value) in (list, tuple):
        return tuple(plain(x, name) for x in value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(
        f"{name} must be numbers, text, booleans, None or tuples of those, but one is {describe(value)}. "
        "Give such values labels, with a dict in the place of the list: {'label': value}."
    )


def as_json(value: Any) -> Any:
    """Of a plain value, or a list of them. JSON has no infinity and no NaN."""
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(from_json, value))
    return float(value["float"]) if isinstance(value, dict) else value


def identity(labels: Mapping[str, Any]) -> str:
    """Unlike ==, it keeps 1, 1.0 and True apart."""
    return json.dumps({name: as_json(label) for name, label in labels.items()}, sort_keys=True)


def title_of(labels: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={label!r}" for name, label in labels.items())


class Cell(NamedTuple):
    labels: dict[str, Any]
    values: dict[str, Any]


class Grid(NamedTuple):
    levels: dict[str, list[tuple[Any, Any]]]  # for each name, the labels with their values
    labelled: set[str]  # the names whose labels are not their values

    def cells(self) -> list[Cell]:
        combinations = (list(zip(self.levels, x, strict=True)) for x in itertools.product(*self.levels.values()))
        return [Cell(*({name: level[i] for name, level in pairs} for i in (0, 1))) for pairs in combinations]

    def cell_for(self, labels: dict[str, Any]) -> Cell | None:
        """One that need not be on the grid. None if it has a label whose value is not known."""
        known = {name: dict(self.levels[name]) for name in self.labelled}
        if any(labels[name] not in own for name, own in known.items()):
            return None
        return Cell(labels, labels | {name: own[labels[name]] for name, own in known.items()})


def _levels(name: Any, given: Any) -> list[tuple[Any, Any]]:
    if not isinstance(name, str) or name in COLUMNS:
        raise ValueError(f"grid has the name {name!r}, but its names must be text, and none of {COLUMNS}. Rename it.")
    if isinstance(given, Mapping):
        levels = [(plain(label, f"The labels in grid[{name!r}]"), value) for label, value in given.items()]
    elif isinstance(given, Sequence | np.ndarray | jax.Array) and not isinstance(given, str) and np.iterable(given):
        values = given if isinstance(given, Sequence) else given.tolist()
        labels = [plain(value, f"The values in grid[{name!r}]") for value in values]
        levels = [(label, x if isinstance(x, list) else label) for label, x in zip(labels, values, strict=True)]
    else:
        raise TypeError(f"grid[{name!r}] must be a list of values or a dict of them, but got {describe(given)}.")
    if not levels or len({identity({name: label}) for label, _ in levels}) < len(levels):
        raise ValueError(f"grid[{name!r}] must have one value or more, and none twice, but is {describe(given)}.")
    return levels


def read_grid(grid: Any) -> Grid:
    grid = {} if grid is None else grid
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict such as {{'n': [20, 50]}}, or None, but got {describe(grid)}.")
    labelled = {name for name, given in grid.items() if isinstance(given, Mapping)}
    return Grid({name: _levels(name, given) for name, given in grid.items()}, labelled)
