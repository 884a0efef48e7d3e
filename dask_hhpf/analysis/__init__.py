"""The mathematics of an analysis, as functions of plain arrays."""
