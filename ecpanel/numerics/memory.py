"""How large a piece of work is, and the refusal of work that memory cannot hold."""

from __future__ import annotations

import mmap
from collections.abc import Iterator

import proclimits

from ecpanel.messages import EcpanelError

_PIECE_CELLS = 2**20


def piece_length(cells_each: int) -> int:
    """Return how many items of this size to handle at a time."""
    return max(_PIECE_CELLS // max(cells_each, 1), 1)


def pieces(count: int, length: int) -> Iterator[slice]:
    """Cut `count` items into consecutive stretches of at most this length."""
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def check_memory(cells: float, work: str, remedy: str) -> None:
    """Raise unless the process can have room for this many numbers."""
    size = 8 * int(cells) + 1
    if cells > _PIECE_CELLS and not _has_room(size):
        raise EcpanelError(
            f"{work} would take about {size / 1e9:,.1f} GB, which is more memory than this "
            f"process can get. {remedy}."
        )


def _has_room(size: int) -> bool:
    """Ask the system, which grants more than a container's limit and then kills the process."""
    try:
        mmap.mmap(-1, size).close()  # reserved, and never touched
    except (OSError, OverflowError):
        return False
    budget = proclimits.get_memory_budget()
    return budget is None or size <= budget.available
