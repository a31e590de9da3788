"""Comparisons among the components of one `Result`, such as the scores of several models on the same rows.

Components are taken in the order of `Result.names`. The tests hold for all of them at once, under any scheme.
"""

from jboot._hypothesis.compare import best, pairwise, ranks, stepdown

__all__ = ["best", "pairwise", "ranks", "stepdown"]
