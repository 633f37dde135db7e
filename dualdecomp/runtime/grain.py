"""How finely work is cut, for the threads and between looks at the clock.

Work is counted in about nanoseconds. Nothing here depends on the thread count.
"""

PASS = 150_000  #: entries of a plain pass that stay in cache, and are worth waking a thread for
PIECE = 300_000  #: work on a run of blocks, which stays in cache yet dwarfs the cost of a call
SUBTREE = 400_000  #: the least work on one subtree of a factorisation
BATCH = 30_000_000  #: work after which a method returns, so that limits and Ctrl-C are heeded
CALL = 20_000  #: what a step costs when Python leads it
LANE_PIECE = 800_000  #: work on blocks in lanes in one step, which several passes share
