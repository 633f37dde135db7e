"""Solve one problem on several processes, each of which holds only its own part."""
