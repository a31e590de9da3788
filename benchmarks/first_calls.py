"""What a person waits for: first calls, each timed in a new process with no cache on disk."""

from collections.abc import Iterator

from benchmarks.timing import in_new_process, times

_IMPORTS = """
import functools, timeit, jax, numpy as np, jboot
from jboot import regression, stats
data = functools.partial(np.random.default_rng(1).gamma, 2.0, 1.0)
def default(*arguments): return jboot.bootstrap(0, *arguments).interval()
def new_skewness():
    def skewness(x, weights):
        p = weights / weights.sum()
        return p @ (x - p @ x) ** 3 / (p @ (x - p @ x) ** 2) ** 1.5
    return skewness
"""
_CELLS = {
    "the summary of a mean, n = 100": "repr(jboot.bootstrap(0, stats.mean, data(100)).summary())",
    "n = 1,200": "default(stats.mean, data(1200))",
    "B = 2,000": "default(stats.mean, data(1200), 2000)",
    "a user's skewness, n = 500": "default(new_skewness(), data(500))",
    "that cell again": "default(new_skewness(), data(500))",
    "a median, n = 300": "default(stats.median, data(300))",
    "a correlation, n = 200": "default(stats.corr, tuple(data((2, 200))))",
    "`ols`, n = 400": "default(regression.ols, (data((400, 4)), data(400)), 2000)",
    "an `m_estimator`, n = 200": "default(regression.m_estimator(lambda m, x: (x - m) ** 4, 0.0), data(200), 999)",
    "a gradient": "jax.jit(jax.grad(lambda x: jboot.bootstrap(0, stats.mean, x, 1000).std_error()))(data(256))",
}


def _best(script: str, rivals: list[dict[str, str]], rounds: int = 2) -> list[dict[str, float]]:
    """The least of each figure, for each environment. The rivals take turns."""
    runs = [[in_new_process(script, **settings) for settings in rivals] for _ in range(rounds)]
    return [{name: min(run[name] for run in own) for name in own[0]} for own in zip(*runs, strict=True)]


def _timing(cells: dict[str, str]) -> str:
    line = "out[{!r}] = timeit.timeit(lambda: jax.block_until_ready({}), 'gc.enable()', number=1)"
    return _IMPORTS + "\n".join(line.format(name, code) for name, code in cells.items())


def cells() -> Iterator[list[str]]:
    """Ten cells of one notebook."""
    (seconds,) = _best(_timing(_CELLS), [{}])
    for name in _CELLS:
        yield [name, f"{seconds[name]:.2f} s"]
    yield ["all ten", f"{sum(seconds[name] for name in _CELLS):.1f} s"]


def scripts() -> Iterator[list[str]]:
    data = "import numpy as np\nx = np.random.default_rng(0).exponential(size=100)\n"
    ours = data + "import jboot\nfloat(jboot.bootstrap(0, jboot.stats.mean, x).interval().low)"
    theirs = data + "import scipy.stats\nscipy.stats.bootstrap((x,), np.mean)"
    runs = [[in_new_process(script)["whole"] for script in (ours, theirs, "import jax")] for _ in range(5)]
    jboot, scipy, bare = map(min, zip(*runs, strict=True))
    yield ["SciPy", f"{scipy:.2f} s", ""]
    yield ["`import jax` alone", f"{bare:.2f} s", times(bare / scipy)]
    yield ["jboot", f"{jboot:.2f} s", times(jboot / scipy)]


def portable() -> Iterator[list[str]]:
    """How many times longer the portable samplers take than the native ones."""
    jobs = {
        "a mean, n = 100": "default(stats.mean, data(100))",
        "a mean, n = 10,000": "default(stats.mean, data(10_000))",
        "plain `jnp.median`, n = 1,000": "default(jax.numpy.median, data(1000), 2000)",
    }
    turns = {f"{name} {turn}": code for name, code in jobs.items() for turn in range(3)}
    native, plain = _best(_timing(turns), [{}, {"JBOOT_NATIVE": "0"}])
    for name in jobs:
        yield [name, *(times(plain[f"{name} {turn}"] / native[f"{name} {turn}"]) for turn in (0, 2))]
