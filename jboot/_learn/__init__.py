"""Penalties, complexities, prediction error and bagging."""
