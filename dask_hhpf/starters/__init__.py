"""Small working projects to start from. Each kind has a model and a configuration here."""
