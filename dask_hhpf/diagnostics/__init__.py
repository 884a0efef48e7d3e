"""Scores, the health verdict, plots and the HTML report: pure functions of a run's results."""
