"""Types, warnings and small numerical helpers that every layer uses."""
