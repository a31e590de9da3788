"""The library's warnings, and the means by which an estimator says why it failed."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from jboot._core.tracing import is_concrete, warnings_given


class BootstrapWarning(UserWarning):
    """A result was computed, but something about it needs a look: failed replicates, say.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = jboot.from_replicates(1.0, [0.9, float("nan"), 1.2])
        >>> caught[0].category.__name__
        'BootstrapWarning'
    """


class PrecisionWarning(BootstrapWarning):
    """Rounding has cost the data or the replicates too many of their digits.

    Examples:
        >>> issubclass(jboot.PrecisionWarning, jboot.BootstrapWarning)
        True
    """


def warn(message: str, category: type[BootstrapWarning] = BootstrapWarning) -> None:
    """Warns from the line of the user's code that called the library."""
    if (given := warnings_given.get()) is not None:
        if message in given:
            return
        given[message] = category
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jboot."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


@contextlib.contextmanager
def noting_warnings() -> Iterator[dict[str, Any]]:
    """Fills a dict with the messages that are given within, and their categories."""
    noted: dict[str, Any] = {}
    given = warnings_given.get()
    before = len(given or ())
    yield noted
    noted.update(list((given or {}).items())[before:])


def share(count: float, total: float) -> str:
    return f"{int(count):,} of {int(total):,} ({100 * count / total:.3g}%)"


_explaining = contextvars.ContextVar("explaining", default=False)


@contextlib.contextmanager
def explaining_failures() -> Iterator[None]:
    """Within this, a built-in estimator raises the cause of a failure where it would return NaN."""
    token = _explaining.set(True)
    try:
        yield
    finally:
        _explaining.reset(token)


def explain(succeeded: Callable[[], Any], cause: str) -> None:
    if _explaining.get() and is_concrete(verdict := succeeded()) and not verdict:
        raise ValueError(cause)
