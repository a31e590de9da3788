"""Counter-based draws, and the one driver that maps a function over resample numbers."""
