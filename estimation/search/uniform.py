"""Uniform points of a region that is too small a part of the cube to be hit by chance.

Each point is the end of a random walk of its own, whose every move is to a random place on a chord through it
(hit-and-run: Smith, 1984). Half the chords run along a parameter's axis. The others run along the axes of an ellipsoid
that has the region's shape, since a thin or slanted region leaves no room along a parameter's.
"""

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.problem.space import Space

SWEEPS = 30  # through all the directions; n * n / 4 more along the parameters' axes then mix a long chain
MOST_SWEEPS = 200


def walk(space: Space, inside: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` points in the user's units, uniform in the allowed part of the cube. `inside` is clear of every wall."""
    n = space.n
    G, h = np.vstack([space.A, np.eye(n), -np.eye(n)]), np.concatenate([space.b, space.upper, -space.lower])
    centre, axes = _ellipsoid(G, h, inside)
    x, lines = np.tile(centre, (count, 1)), [space.part([i]) for i in range(n)]
    for sweep in range(SWEEPS + min(n * n // 4, MOST_SWEEPS)):
        for axis in axes if sweep < SWEEPS else ():
            back, ahead = _chord(G, h, x, axis)
            moved = np.clip(x + rng.uniform(back, ahead)[:, None] * axis, space.lower, space.upper)
            # Metropolis: a log scale or a focus makes some of the user's values take more of the cube than others.
            odds = np.prod(space.stretch(x) / space.stretch(moved), axis=1)
            x = np.where((rng.random(count) < odds)[:, None], moved, x)
        for i, axis in enumerate(np.eye(n)):
            line = lines[i]
            ends = (np.clip(x[:, i] + end, line.lower, line.upper)[:, None] for end in _chord(G, h, x, axis))
            low, high = map(line.to_unit, ends)
            x[:, i] = line.from_unit(low + rng.random((count, 1)) * (high - low))[:, 0]
    return x


def _chord(G: Array, h: Array, x: Array, direction: Array) -> tuple[Array, Array]:
    """The least and the greatest multiple of `direction` that keeps G x <= h, for each row of x."""
    speed = G @ direction
    moves = speed != 0
    time = np.maximum(h[moves] - x @ G[moves].T, 0) / speed[moves]
    return time[:, speed[moves] < 0].max(axis=1), time[:, speed[moves] > 0].min(axis=1)


def _ellipsoid(G: Array, h: Array, x: Array) -> tuple[Array, Array]:
    """The analytic centre of G x <= h, by damped Newton steps from x, and the axes (rows) of its Dikin ellipsoid."""
    for _ in range(200):
        scaled = G / (h - G @ x)[:, None]
        units = 1 / norm(scaled, axis=0)
        # A triangular root, as eigenvectors are arbitrary where the region is symmetric, and would differ between CPUs.
        Q, R = np.linalg.qr(scaled * units)
        signs = np.sign(R.diagonal())
        axes, pull = np.linalg.inv(R * signs[:, None]).T * units, Q.sum(axis=0) * signs
        if norm(pull) < 0.01:
            break
        x = x - pull @ axes / (1 + norm(pull))
    return x, axes
