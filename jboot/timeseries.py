"""Tools for series: autocorrelations, autoregressions, block lengths and forecasts."""

from jboot._bootstrap.forecast import forecast_interval
from jboot._built_in.series import BlockLength, acf, block_length, yule_walker

__all__ = ["BlockLength", "acf", "block_length", "forecast_interval", "yule_walker"]
