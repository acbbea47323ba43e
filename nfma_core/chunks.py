"""How much of a large computation is done at a time, so that its memory stays bounded."""

# Values in one intermediate array. A few such arrays fit a processor's cache.
CHUNK_VALUES = 2**19
# Values that may be kept side by side, as in a table or for a gradient: a few hundred MB.
MEMORY_VALUES = 2**23


def per_chunk(values_each: int) -> int:
    """How many items of this size make one chunk; at least one."""
    return max(1, CHUNK_VALUES // max(values_each, 1))


def per_memory(values_each: int) -> int:
    """How many items of this size may be kept side by side; at least one."""
    return max(1, MEMORY_VALUES // max(values_each, 1))
