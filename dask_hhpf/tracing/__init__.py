"""Compile a NumPy function by calling it once on symbols, and noting what it does with them."""
