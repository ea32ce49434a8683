"""The schedule of what warm-up does ever more seldom."""


def is_doubling(number: int, first: int) -> bool:
    """Whether that is `first`, or twice that, or four times, and so on."""
    count, rest = divmod(number, first)
    return not rest and count.bit_count() == 1
