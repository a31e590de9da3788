"""The table that `coverage` returns."""

from typing import Any

import jax

from jboot._core.numerics import ravel_on_host
from jboot._report.names import component_names
from jboot._report.tables import Table, Tabular, shown_rows

_FORMATS = {"coverage": ".3f", "below": ".3f", "above": ".3f", "length": "#.4g", "mc_error": ".4f", "n_failed": ","}


@jax.tree_util.register_pytree_node_class
class Study(Tabular, dict[str, Any]):
    """A dict from each method to its `Coverage`."""

    def __init__(self, rows: Any = (), title: str = "") -> None:
        super().__init__(rows)
        self._title = title

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(self.values()), (tuple(self), self._title)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], rows: Any) -> "Study":
        return cls(zip(structure[0], rows, strict=True), structure[1])

    def _table(self) -> Table:
        rows = []
        for method, record in self.items():
            fields = (ravel_on_host(getattr(record, name)) for name in _FORMATS)
            columns = [[format(x, spec) for x in xs] for xs, spec in zip(fields, _FORMATS.values(), strict=True)]
            names = [f"{method} {name}".strip() for name in component_names(record.coverage, alone="")]
            rows += list(zip(names, *columns, strict=True))
        return Table(
            self._title, ["method", *_FORMATS], [None if i is None else rows[i] for i in shown_rows(len(rows))]
        )
