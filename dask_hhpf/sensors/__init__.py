"""What is observed: an operator that predicts the readings, and the law of their errors."""
