"""Tools for one series: autocorrelations, autoregressions and block lengths."""

from jboot._built_in.series import BlockLength, acf, block_length, yule_walker

__all__ = ["BlockLength", "acf", "block_length", "yule_walker"]
