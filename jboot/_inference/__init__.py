"""The bootstrap, its result, the jackknife, tests, simulation and streams."""
