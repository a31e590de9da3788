"""Users' functions: tracing, calls to the host, and hints for their errors."""
