"""Estimate parameters within one run."""
