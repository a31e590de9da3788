"""Pure functions of the stacked replicates: arrays in, arrays out."""
