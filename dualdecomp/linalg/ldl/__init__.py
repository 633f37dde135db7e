"""A sparse supernodal LDLᵀ without pivoting: ordering, symbolic analysis and numerics."""
