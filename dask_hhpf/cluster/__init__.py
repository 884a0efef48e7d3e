"""Finding, starting, sizing and watching a cluster."""
