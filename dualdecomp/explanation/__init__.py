"""Tell, in the user's own names and without solving, how a model splits."""
