"""Minimise the Lagrangian block by block, at given multipliers."""
