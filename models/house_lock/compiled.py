"""How the kernels are compiled.

Threads share out cells, and no sum runs across cells inside a parallel loop. So the number of threads changes no digit.
A constant argument is written np.int64(1), as numba would compile a copy of the callee for a bare 1.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

# Sums may be reordered, so that they vectorise. Infinities keep their meaning.
_OPTIONS = {
    "cache": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}
# Left to itself, numba would also split array expressions and sums between threads.
_PRANGE_ALONE = dict.fromkeys(
    ["comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"], False
)

kernel = njit(**_OPTIONS)
inlined = njit(forceinline=True, **_OPTIONS)  # for a kernel that is called for each state, where the call itself counts


def threaded(function: Callable[..., Any]) -> Any:
    """A kernel whose `prange` loops are split between numba's threads."""
    return njit(parallel=dict(_PRANGE_ALONE), **_OPTIONS)(function)


@kernel
def put(array: np.ndarray, i: int, value: int) -> None:
    """array[i] = value. In a parallel loop, numba drops that statement if the array came out of a tuple."""
    array[i] = value
