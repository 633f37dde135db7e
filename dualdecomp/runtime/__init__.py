"""Arrays, threads, compilation and the clock. Nothing here knows of optimisation."""
