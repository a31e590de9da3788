"""Tools for one series: autocorrelations, autoregressions and block lengths."""

from jboot._estimators.series import BlockLength, acf, block_length, yule_walker

__all__ = ["BlockLength", "acf", "block_length", "yule_walker"]
