"""Plants given by equations: their syntax, their lowering to a circuit, and the tracing of Python functions."""
