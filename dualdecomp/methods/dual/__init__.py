"""Methods that maximise the dual function, and solve the blocks at each step."""
