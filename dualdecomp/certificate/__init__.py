"""What can be proved about a point, on the user's own problem."""
