"""Problems whose costs and coupling constraints are the user's own Python functions."""
