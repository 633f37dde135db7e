"""How large a factor may be."""

import os


def usable_memory() -> float:
    """Return how many bytes a factorisation may take."""
    try:
        import resource

        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    except (ImportError, ValueError):
        return 2.0**33
    return 0.5 * (total if cap == resource.RLIM_INFINITY else min(total, cap))
