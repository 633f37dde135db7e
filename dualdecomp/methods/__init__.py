"""Ascent methods on the dual function: each is a state and a step, and the driver stops them."""
