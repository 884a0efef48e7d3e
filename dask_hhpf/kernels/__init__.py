"""Compiled building blocks. Each kernel is tested against a NumPy statement of its formula."""
