"""Problems from MPS, QPS and LP files, and their solutions as JSON."""
