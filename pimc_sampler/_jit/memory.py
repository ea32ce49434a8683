"""Where our compiled code gets the memory for its arrays.

That is numba's allocator, until `pool` takes its place. The choice lies in a table that the code
finds by name, so it holds for code from the cache too.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba.core.runtime import _nrt_python

N_BLOCKS = 64
# Entries of the table: the allocator in use, two of numba's functions, the pool's lock, and the
# addresses and sizes of its blocks.
ALLOCATOR, ALLOCATE, RELEASE, LOCK, BLOCKS = range(5)
SIZES = BLOCKS + N_BLOCKS
table = np.zeros(SIZES + N_BLOCKS, dtype=np.int64)
table[ALLOCATOR] = table[ALLOCATE] = _nrt_python.c_helpers["MemInfo_alloc_aligned"]
table[RELEASE] = _nrt_python.c_helpers["MemInfo_release"]
binding.add_symbol("pimc_memory_table", table.ctypes.data)

_NUMBAS = "NRT_MemInfo_alloc_aligned"
_STAND_IN = f"""
@pimc_memory_table = external global i64
define ptr @{_NUMBAS}(i64 %size, i32 %alignment) {{
  %allocator = load ptr, ptr @pimc_memory_table
  %wide = zext i32 %alignment to i64
  %block = call ptr %allocator(i64 %size, i64 %wide, ptr @pimc_memory_table)
  ret ptr %block
}}
"""


def redirect_allocation(module: Any) -> bool:
    """Make an LLVM module ask the table's allocator. Returns whether it allocates at all."""
    if allocates := any(function.name == _NUMBAS for function in module.functions):
        stand_in = binding.parse_assembly(_STAND_IN)
        stand_in.triple = module.triple
        stand_in.data_layout = module.data_layout
        module.link_in(stand_in)
        function = module.get_function(_NUMBAS)
        function.name = "private.allocate"
        function.linkage = "internal"
    return allocates
