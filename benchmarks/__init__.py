"""Measurements of speed, memory and coverage. Run them from the project's root with `python -m`."""

import os

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # some sections start processes that share the GPU
