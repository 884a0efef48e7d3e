"""What filters are written in: shards, readings, weights, resampling, regions and statistics."""
