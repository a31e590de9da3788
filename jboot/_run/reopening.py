"""A run that a result has kept is taken up again: in its own precision, and with its functions as they were."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from jboot._core.alerts import warn
from jboot._core.numerics import epsilon, finite_or_zero, ravel_on_host
from jboot._core.tracing import is_eager, jax_option
from jboot._driver.plan import Execution
from jboot._reductions.distribution import Distribution
from jboot._reductions.moments import deviation
from jboot._run.run import Run
from jboot._tracing.function import functions_in, with_functions

_COMPARED = 1000  # replicates, from whose spread comes the tolerance for a changed function


def kept(run: Run) -> Run:
    """With its functions as they have been read, for a result to hold."""
    return with_functions(run, remembers=False, kept=True, in_doubt=False)


@contextlib.contextmanager
def reopened(run: Run, then: Distribution) -> Iterator[Run]:
    """For one later pass, in the precision of the first. It warns if a function has changed since."""
    wide = jax.tree.leaves(then.estimate)[0].dtype == np.float64
    with jax.enable_x64(wide) if is_eager() and wide != jax_option("jax_enable_x64") else contextlib.nullcontext():
        own = with_functions(run, remembers=True)
        yield own
        if not run.estimator.statistic.stays_as_it_ran or any(function.in_doubt for function in functions_in(own)):
            _warn_if_changed(run, then)


def _warn_if_changed(run: Run, then: Distribution) -> None:
    """Runs the functions, as they are now, on the sample and on the first resample."""
    if not is_eager():
        return
    found = with_functions(run, readings={}, remembers=True, kept=False).estimates(1, Execution(progress=False))
    replicates = ravel_on_host(then.replicates, 1)[:_COMPARED]
    now = np.vstack([ravel_on_host(found.estimate), ravel_on_host(found.replicates, 1)])
    before = np.vstack([ravel_on_host(then.estimate), replicates[0]])
    with np.errstate(all="ignore"):  # an iterative fit may end a little differently in another batch
        slack = 0.01 * finite_or_zero(deviation(replicates.T)[:, 0]) + 100 * epsilon() * np.abs(before)
        same = (
            now.shape == before.shape
            and ((np.abs(now - before) <= slack) | (now == before) | np.isnan(now) & np.isnan(before)).all()
        )
    if not same:
        warn(
            "The estimator, or a function of the scheme, has changed since the bootstrap: it no longer gives the "
            "stored values. This result mixes the old function with the new, so run the bootstrap again."
        )
