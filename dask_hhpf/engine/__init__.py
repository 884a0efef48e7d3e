"""Running a row's collective operations on shards, with checkpoints and recovery."""
