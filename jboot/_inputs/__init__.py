"""From what people pass to what the driver needs."""
