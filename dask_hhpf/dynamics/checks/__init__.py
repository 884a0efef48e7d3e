"""Short experiments that tell whether the dynamics' settings are adequate."""
