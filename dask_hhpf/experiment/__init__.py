"""What the jobs share: checking the parts against each other, identity and resuming."""
