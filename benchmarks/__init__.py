"""Measurements of speed, memory and coverage. Run them from the project's root with `python -m`."""
