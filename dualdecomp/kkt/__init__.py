"""The KKT system of an interior-point step: its matrix, the cones' scalings, and its solver."""
