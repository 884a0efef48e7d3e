"""Maximise and sample a noisy log-likelihood over a unit cube. It knows nothing of filters."""
