"""Large arrays that are kept for the next gradient, in place of being freed.

A graph's temporary arrays come back at the same sizes in each step. The C library would return
their memory to the system each time, and a large liquid would lose much time to page faults.
"""

import weakref
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from pimc_sampler._jit import memory
from pimc_sampler._jit.decorators import C_FUNCTION, address_of, callback, helper
from pimc_sampler._jit.memory import ALLOCATE, BLOCKS, LOCK, N_BLOCKS, RELEASE, SIZES
from pimc_sampler._jit.pointers import as_pointer, call_address

# In bytes. The C library keeps smaller blocks by itself.
_LARGE = 2**16
_TABLE_SIZE = len(memory.table)
_ALIGNMENT = 64
_users: "weakref.WeakSet[Any]" = weakref.WeakSet()


def serve(user: Any) -> None:
    """Keep large arrays for as long as `user`, or another, is alive."""
    memory.table[memory.ALLOCATOR] = address_of(allocate)
    _users.add(user)
    weakref.finalize(user, _leave).atexit = False


def _leave() -> None:
    if not list(_users):
        memory.table[memory.ALLOCATOR] = memory.table[ALLOCATE]
        C_FUNCTION(address_of(allocate))(-1, 0, memory.table.ctypes.data)


@intrinsic
def _exchange(typing_context: Any, address: Any, value: Any) -> Any:
    def atomically(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[0], args[1].type.as_pointer())
        return builder.atomic_rmw("xchg", pointer, args[1], "seq_cst")

    return types.int64(types.int64, types.int64), atomically


@helper
def _references(block: int) -> np.ndarray:
    """numba's count comes first in a block. If it is 1, only the pool has the block."""
    return carray(as_pointer(block), 1, np.int64)


@callback
def allocate(size: int, alignment: int, table_at: int) -> int:
    """A block for an array. A negative size lets go of all blocks instead."""
    table = carray(as_pointer(table_at), _TABLE_SIZE, np.int64)
    # A thread that finds the pool in use does without it.
    if 0 <= size < _LARGE or alignment > _ALIGNMENT or _exchange(table_at + 8 * LOCK, 1):
        return call_address(table[ALLOCATE], size, alignment, 0) if size >= 0 else 0
    best = -1
    block = 0
    for k in range(N_BLOCKS):
        room = table[SIZES + k]
        fits = 0 < size <= room <= 2 * size and (best < 0 or room < table[SIZES + best])
        if fits and _references(table[BLOCKS + k])[0] == 1:
            best = k
    if best < 0:
        for k in range(N_BLOCKS):
            # Idle blocks go if they are a little too small, as after a list of pairs has grown.
            room = table[SIZES + k]
            if room and (
                size < 0 or size / 2 < room < size and _references(table[BLOCKS + k])[0] == 1
            ):
                call_address(table[RELEASE], table[BLOCKS + k], 0, 0)
                table[SIZES + k] = 0
            best = best if table[SIZES + k] else k
        if size > 0:
            block = call_address(table[ALLOCATE], size + size // 16, _ALIGNMENT, 0)
        if block and best >= 0:
            table[BLOCKS + best] = block
            table[SIZES + best] = size + size // 16
            _references(block)[0] = 2
    else:
        block = table[BLOCKS + best]
        _references(block)[0] = 2
    _exchange(table_at + 8 * LOCK, 0)
    return block
