"""What rides along with any filter: smoothing, tracking and adaptive inflation."""
