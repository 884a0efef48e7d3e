"""Setting a run up and restoring one: its checks, its rows and its provenance."""
