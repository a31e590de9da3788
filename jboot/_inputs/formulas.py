"""A formula and a data frame become `(x, y)`, by formulaic."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jboot._inputs.containers import as_columns, frame_columns, is_pandas
from jboot._inputs.labels import as_numpy, declared_levels, factorise, in_order
from jboot._inputs.options import describe
from jboot._inputs.text import TEXT, NonNumeric

_ALL_COLUMNS = re.compile(r"(?<![\w)\]`])\.(?!\w)")  # the dot of "y ~ ."
_BY_MOMENTS = ("center", "scale", "standardize")  # in formulaic's own, one NaN spreads to every row


def _as_pandas_column(column: Any, name: str) -> Any:
    """Plain numbers or a categorical, so that a formula means the same whichever library holds the data."""
    import pandas

    declared = declared_levels(column)
    values = as_columns(column, name)
    if declared is not None or (isinstance(values, NonNumeric) and values._kind == TEXT):
        coded = in_order(factorise(column, name), declared)
        ordered = getattr(getattr(column, "dtype", None), "ordered", False)
        return pandas.Categorical.from_codes(coded.codes, coded.levels, ordered=bool(ordered))
    if isinstance(values, NonNumeric):
        return column.array if is_pandas(column) else as_numpy(column)
    values = np.asarray(values)
    return values.astype(np.int64) if values.dtype.kind in "iu" and values.itemsize < 8 else values  # x**2 would wrap


def _skipping_nan(transform: Callable[..., Any]) -> Callable[..., np.ndarray]:
    def apply(column: Any, *args: Any, **kwargs: Any) -> np.ndarray:
        values = np.array(column, float)
        present = ~np.isnan(values).reshape(len(values), -1).any(axis=1)
        values[present] = transform(values[present], *args, **kwargs)
        values[~present] = np.nan
        return values

    return apply


def _with_gaps(matrix: Any, table: Any, evaluate: Callable[..., Any]) -> np.ndarray:
    """The matrix, with NaN wherever a term lacks a value. formulaic writes a missing level as the baseline."""
    from formulaic.parser.types import Term

    spec = matrix.model_spec
    values = matrix.to_numpy(float, copy=True)

    @functools.cache
    def gaps(factor: Any) -> np.ndarray:
        read = {part for name in spec.factor_variables.get(factor, ()) for part in (name, name.split(".")[0])}
        read |= {name for name in table if f"Q({name!r})" in factor.expr}
        missing = table[[name for name in table if name in read]].isna().any(axis=1).to_numpy()
        if factor in spec.factor_contrasts and factor.expr not in table:  # code, such as `cut`, can make gaps too
            missing = missing | ~table.index.isin(evaluate([Term([factor])], na_action="drop").index)
        return missing

    for term, columns in spec.term_indices.items():
        for factor in term.factors:
            values[np.ix_(gaps(factor), columns)] = np.nan
    return values


def design(formula: str, frame: Any) -> tuple[Any, np.ndarray]:
    """The pair `(x, y)` that a formula such as "mass ~ flipper + species" describes. It needs `jboot[formula]`.

    The formula is run as Python code, by formulaic, so it must never come from a stranger. No row is dropped:
    a term is NaN wherever a column that it reads is missing, and `nan_policy` decides what becomes of the row.

    Args:
        formula: In formulaic's language. It has an intercept unless it says `0 +`, and may use `np` and the
            caller's own names.
        frame: A pandas, polars or Arrow frame, or a dict of columns. A text or categorical column is a factor,
            whose baseline is the first level that occurs: in a categorical's own order, else sorted.

    Returns:
        x, a pandas frame with a named column for each coefficient, and y, a NumPy vector.

    Examples:
        >>> frame = {"mass": [3.0, 4.0, 6.0], "sex": ["female", "male", None]}
        >>> x, y = jboot.regression.design("mass ~ sex", frame)
        >>> list(x.columns), x["sex[T.male]"].tolist()
        (['Intercept', 'sex[T.male]'], [0.0, 1.0, nan])
    """
    try:
        import formulaic
    except ImportError as error:
        raise ImportError("regression.design needs formulaic. Install it with: pip install 'jboot[formula]'") from error
    import pandas
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.context import capture_context

    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text such as 'y ~ x', but got {describe(formula)}. It comes before the frame."
        )
    columns = frame if isinstance(frame, Mapping) else frame_columns(frame, "frame")
    if columns is None:
        raise TypeError(
            f"frame must be a data frame (collect a lazy one) or a dict of columns, but got {describe(frame)}."
        )
    named = [name for name in columns if str(name) in formula or _ALL_COLUMNS.search(formula)]
    table = pandas.DataFrame({str(name): _as_pandas_column(columns[name], f"frame[{name!r}]") for name in named})
    # A variable that happens to be called `C` or `scale` must not hide the formula's own.
    context = {name: value for name, value in dict(capture_context(1) or {}).items() if name not in TRANSFORMS}
    context |= {name: _skipping_nan(TRANSFORMS[name]) for name in _BY_MOMENTS}
    evaluate = functools.partial(formulaic.model_matrix, data=table, context=context)
    try:
        sides: Any = evaluate(formula, na_action="ignore")
    except formulaic.errors.FormulaicError as error:
        raise ValueError(f"formula could not be evaluated. The frame's columns are {list(columns)}. {error}") from error
    except TypeError as error:
        error.add_note("Each term must be numbers or a factor. Convert a column of dates, or wrap it in C().")
        raise
    if not all(isinstance(getattr(sides, side, None), pandas.DataFrame) for side in ("lhs", "rhs")):
        raise ValueError(f"formula must have the form 'response ~ terms', with no '|', but got {formula!r}.")
    if sides.lhs.shape[1] != 1 or sides.lhs.model_spec.factor_contrasts:
        raise ValueError(
            f"The response must be one column of numbers, but {formula!r} makes {list(sides.lhs.columns)}. "
            "For a text response, name the level that counts as 1, as in \"I(sex == 'male') ~ mass\"."
        )
    x, y = (_with_gaps(side, table, evaluate) for side in (sides.rhs, sides.lhs))
    return pandas.DataFrame(x, frame.index if is_pandas(frame) else None, list(sides.rhs.columns)), y[:, 0]
