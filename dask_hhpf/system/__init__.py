"""A user's model as the package sees it: its functions, prior, inputs, clock and layout."""
