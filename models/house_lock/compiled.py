"""How the kernels are compiled.

Threads share out cells, and no sum runs across cells inside a parallel loop. So the number of threads changes no digit.
A constant argument is written np.int64(1), as numba would compile a copy of the callee for a bare 1.
"""

from collections.abc import Callable
from typing import Any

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


def threaded(function: Callable[..., None]) -> Any:
    """A kernel whose `prange` loops are split between numba's threads."""
    return njit(parallel=dict(_PRANGE_ALONE), **_OPTIONS)(function)
