"""The scrambled Sobol sequence of `scipy.stats.qmc`, without the import of `scipy.stats`, which delays every start.

It uses SciPy's table of Joe and Kuo's (2008) direction numbers, and Matoušek's (1998) linear scramble with a shift.
The points are SciPy's, bit for bit. Taking them from SciPy added 1.1 CPU seconds and 39 MB to a whole `smm run` of a
trivial model with `--workers 0`, which otherwise took 2.3 s and 87 MB (four runs of each, on two shared cores).
"""

from collections.abc import Iterator
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np
import scipy
from numpy.typing import NDArray

from estimation.arrays import Array

BITS = 30
BLOCK = 256  # points drawn at a time; a power of two
TABLE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"


def blocks(n: int, rng: np.random.Generator) -> Iterator[Array]:
    """An endless sequence of points in the n-cube, BLOCK at a time."""
    try:
        directions = _directions(n)
    except (OSError, KeyError):  # the table is no public part of SciPy, so it may move
        from scipy.stats import qmc

        engine = qmc.Sobol(n, seed=rng)
        while True:
            yield engine.random(BLOCK)
    rng, places = rng.spawn(1)[0], np.arange(BITS)
    shift = rng.integers(2, size=(n, BITS), dtype=np.uint32) @ (1 << places)
    mixing = np.tril(rng.integers(2, size=(n, BITS, BITS), dtype=np.uint32), -1) + np.eye(BITS, dtype=int)
    digits = directions[:, None, :] >> places[::-1, None] & 1  # (axis, digit, direction)
    directions = (1 << places[::-1]) @ (mixing @ digits & 1)
    for first in count(0, BLOCK):
        index = np.arange(first, first + BLOCK)
        used = (index ^ index >> 1)[:, None] >> places[: (first + BLOCK).bit_length()] & 1  # the Gray code
        yield (np.bitwise_xor.reduce(used[:, :, None] * directions.T[: used.shape[1]], axis=1) ^ shift) / 2**BITS


@cache
def _directions(n: int) -> NDArray[np.int64]:
    """Shape (n, BITS), by the recurrence of each axis's primitive polynomial."""
    with np.load(TABLE) as table:
        polynomials, first = table["poly"][1:n].tolist(), table["vinit"][1:n].tolist()
    axes = [[1] * BITS]
    for polynomial, known in zip(polynomials, first, strict=True):
        degree = polynomial.bit_length() - 1
        numbers = known[:degree]
        while len(numbers) < BITS:
            new = numbers[-degree]
            for back in range(1, degree + 1):
                new ^= (polynomial >> (degree - back) & 1) * numbers[-back] << back
            numbers.append(new)
        axes.append(numbers)
    return np.array(axes) << np.arange(BITS)[::-1]
