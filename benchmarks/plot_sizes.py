"""Draws time against n for jboot and its peers: `python -m benchmarks.plot_sizes docs/time_by_size.png`."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from arch.bootstrap import IIDBootstrap

from benchmarks import workloads
from benchmarks.timing import race
from jboot import stats

SIZES, COUNT = [20, 100, 1000, 10_000, 100_000], 2000


def times_at(n: int) -> dict[str, float]:
    x = workloads.skewed(n)
    peers = [
        workloads.by_foostrap(x, "mean", COUNT, "percentile"),
        workloads.by_scipy(x, np.mean, COUNT, "percentile"),
        workloads.by_arch(IIDBootstrap, (x,), np.mean, COUNT),
    ]
    rivals = {"jboot": workloads.interval_job("", stats.mean, x, COUNT, "percentile", peers[0], None).ours} | dict(
        peers
    )
    return dict(zip(rivals, race(*rivals.values(), rounds=3), strict=True))


def main(path: str) -> None:
    found = [times_at(n) for n in SIZES]
    figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name in found[0]:
        axes.loglog(
            SIZES, [1000 * times[name] for times in found], "o-", label=name, linewidth=3 if name == "jboot" else 1.2
        )
    axes.set(xlabel="rows, n", ylabel="warm time (ms)", title=f"A percentile interval for the mean, B = {COUNT:,}")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
