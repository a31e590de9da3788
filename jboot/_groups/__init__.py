"""The argument `by`. In all of jboot, a group is a set of rows that share its label."""

from jboot._groups import influence  # noqa: F401  (it registers how influence is found in groups)
