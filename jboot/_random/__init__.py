"""From (seed, b) to draws."""
