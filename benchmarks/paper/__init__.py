"""The experiments of Necoara and Nedelcu. Run them with `python -m benchmarks.paper`."""
