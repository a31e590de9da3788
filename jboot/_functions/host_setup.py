"""A host function's first runs on the sample, which show what it reads and what it returns."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator

import jax
import numpy as np

from jboot._core.alerts import warn
from jboot._core.numerics import leaves_like
from jboot._core.tracing import is_concrete
from jboot._functions.estimators import Estimator
from jboot._functions.host import Host
from jboot._functions.host_data import host_data
from jboot._functions.host_results import Layout
from jboot._functions.partition import Partition
from jboot._inputs.containers import frame_columns, is_given_whole
from jboot._inputs.data import Samples
from jboot._inputs.loading import IsRead, Loaded, keep_rows
from jboot._inputs.text import columns_of, is_non_numeric
from jboot._inputs.untraced import for_numpy, leaves_taken
from jboot._tracing.hints import read_as_weighted
from jboot._tracing.parameters import WEIGHT_NAMES


def _are_frames(loaded: Loaded) -> list[bool]:
    """For each column, whether it is a frame's."""
    given, outline = jax.tree.flatten(loaded.given, is_leaf=is_given_whole)
    pairs = zip(given, leaves_like(jax.tree.unflatten(outline, [0] * len(given)), loaded.originals), strict=True)
    return [frame_columns(x) is not None for x, original in pairs for _ in columns_of(original)]


def _ones(host: Host, samples: Samples) -> tuple[object, ...]:
    """Its arguments after the data, for a trial run."""
    weights = (samples.pack([np.ones(n) for n in samples.sizes]),) if host.weights_name or host.repeats_rows else ()
    return (*weights, np.ones(2, np.uint32)) if host.takes_key else weights


def _frames_would_help(host: Host, loaded: Loaded, error: Exception) -> bool:
    """Found by trying, so that the hint is true."""
    if host.frame or not any(_are_frames(loaded)):
        return False
    data, samples = host_data(loaded, by_rows=True, as_frame=True)
    try:
        dataclasses.replace(host, frame=True, data=data).on_arrays(samples.data, *_ones(host, samples))
    except Exception as other:
        return (type(other), str(other)) != (type(error), str(error))
    return True


@contextlib.contextmanager
def _hinting(host: Host, loaded: Loaded | None) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note("jboot met this error in the host function, on the sample itself.")
        if host.weights_name not in (None, *WEIGHT_NAMES):
            error.add_note(read_as_weighted(host.weights_name))
        elif loaded is not None and _frames_would_help(host, loaded, error):
            error.add_note("It gets a data frame as a dict of columns. For a frame, pass jboot.host(f, frame=True).")
        raise


def columns_taken(host: Host, loaded: Loaded) -> IsRead:
    """The function is run only if the question is asked."""

    @functools.cache
    def flags() -> list[bool]:
        if not is_concrete(loaded.originals) or (host.frame and any(_are_frames(loaded))):
            return [True] * len(columns_of(loaded.originals))
        data = loaded.samples.pack(jax.tree.map(for_numpy, loaded.originals, is_leaf=is_non_numeric))
        with _hinting(host, loaded):
            return leaves_taken(lambda data: host.invoke(data, *_ones(host, loaded.samples)), data)

    return lambda i: flags()[i]


def _layout_on(host: Host, samples: Samples) -> Layout:
    return Layout.of(host.on_arrays(samples.data, *_ones(host, samples)), samples.sizes)


def _layout_of_groups(host: Host, samples: Samples, by: Partition) -> Layout:
    """One group may lack some of the labels, so those come from the whole sample if the function can run on it."""
    rows = np.asarray(by.buckets[-1].rows)[-1]
    layout = _layout_on(host, keep_rows(samples, rows))
    if layout.labels is not None:
        with contextlib.suppress(Exception):
            return _layout_on(host, samples)
    return layout


def with_layout(estimator: Estimator, samples: Samples, loaded: Loaded | None = None) -> Estimator:
    """Runs a host function once, where it can, to learn the shape and the labels of its result."""
    host = estimator.host
    if host is None or not is_concrete(samples) or (host.frame and host.data is None):
        return estimator
    with _hinting(host, loaded), jax.core.eval_context():
        layout = _layout_on(host, samples) if estimator.by is None else _layout_of_groups(host, samples, estimator.by)
    if isinstance(samples.data, tuple) and host.weights_name not in (None, *WEIGHT_NAMES):
        warn(f"{read_as_weighted(host.weights_name)} If it does take weights, name them `weights`.")
    if host.layout is not None and host.layout.shapes != layout.shapes:
        return estimator  # the first call will say that `like` is wrong
    return estimator.with_host(layout=layout, knows_labels=True)
