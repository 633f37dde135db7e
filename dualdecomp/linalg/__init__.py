"""Sparse LDLᵀ of quasi-definite matrices: ordering, analysis, layout and arithmetic."""
