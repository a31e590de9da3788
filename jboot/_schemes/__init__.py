"""How a resample is drawn: one family of schemes to a file."""
