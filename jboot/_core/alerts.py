"""The library's warnings."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from jboot._core.tracing import warnings_given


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


def some_of(labels: Sequence[Any], noun: str = "group") -> str:
    """For a message."""
    shown = ", ".join(map(repr, labels[:5])) + (f" and {len(labels) - 5:,} more" if len(labels) > 5 else "")
    return f"the {noun}{'s' if len(labels) > 1 else ''} {shown}"
