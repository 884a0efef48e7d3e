"""Dynamics by an external program."""
