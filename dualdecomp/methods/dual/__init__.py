"""The default method: accelerated ascent on the prices, around exact solves of the blocks."""
