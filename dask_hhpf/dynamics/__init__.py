"""Ways to advance a model between observations."""
