"""The default interval's coverage on series, and under `Glm`: `python -m benchmarks.scheme_coverage`."""

import math
from collections.abc import Iterator

from benchmarks.interval_coverage import by_jboot
from benchmarks.problems import Problem, autoregression, binary_line, count_line, slope_of
from benchmarks.timing import print_table
from jboot import regression, schemes, stats

RUNS = 2000
SERIES = [(phi, n) for phi in (0.5, 0.8) for n in (100, 400)]
BLOCKS = (schemes.MovingBlock, schemes.CircularBlock, schemes.NonOverlappingBlock, schemes.Stationary)


def best_length(kind: type, phi: float, n: int) -> int:
    """What the automatic choice estimates (Politis and White 2004), which a compiled study cannot make."""
    return round((2 * phi / (1 - phi**2)) ** (2 / 3) * (n if kind is schemes.Stationary else 1.5 * n) ** (1 / 3))


def cell(problem: Problem) -> str:
    (default, _), (basic, _) = by_jboot(problem, ["auto", "basic"], RUNS).values()
    return f"{default:.1f}" if default == basic else f"{default:.1f} ({basic:.1f})"


def series() -> Iterator[list[str]]:
    for kind in (schemes.Efron, *BLOCKS, schemes.Sieve):
        cells = []
        for phi, n in SERIES:
            settings = [best_length(kind, phi, n)] if kind in BLOCKS else [2] if kind is schemes.Sieve else []
            cells.append(cell(Problem(autoregression(phi, n), stats.mean, 0, kind(*settings))))
        yield [f"`{kind.__name__}`", *cells]


def slopes() -> Iterator[list[str]]:
    logistic = Problem(binary_line(50), slope_of(regression.logistic), 1, schemes.Glm("binomial"))
    poisson = Problem(count_line(25), slope_of(regression.poisson), math.log(2), schemes.Glm("poisson"))
    yield ["logistic, n = 50", cell(logistic)]
    yield ["Poisson, n = 25", cell(poisson)]


def main() -> None:
    header = ["scheme", *(f"φ = {phi}, n = {n}" for phi, n in SERIES)]
    print_table("The mean of an AR(1) series: the default (and the basic interval)", header, series())
    print_table("A slope under Glm", ["model", "coverage"], slopes())


if __name__ == "__main__":
    main()
