"""The public functions: each validates its input, sets up a problem and runs the engine."""
