"""Observation operators: what a sensor gives for a state, and where each reading lies."""
