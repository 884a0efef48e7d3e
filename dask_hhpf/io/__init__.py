"""Configuration, observation files and stores."""
