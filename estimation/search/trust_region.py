"""The step that a surrogate recommends, within a radius and inside the walls G s <= h."""

import math

import numpy as np
from scipy.linalg import lapack

from estimation.arrays import Array
from estimation.search.surrogate import MANY, Surrogate

FRACTIONS = 0.5 ** np.arange(8)[:, None]  # of a Newton step, tried together


def best_step(
    model: Surrogate, radius: float, G: Array, h: Array, start: Array | None = None, tries: int = 10
) -> Array:
    """Minimise the surrogate's sum of squares by damped Newton steps, from zero or from the allowed step `start`."""
    near = h < 1.6 * radius
    G, h = G[near], h[near]
    s, gained = (np.zeros(G.shape[1]), 0.0) if start is None else (start, float(model.gain(start)))
    for _ in range(tries):
        r, J, bend = model.expand(s)
        B = J.T @ J
        if lapack.dpotrf(B + bend)[1] == 0:  # else Gauss-Newton
            B = B + bend
        trials = s + FRACTIONS * (_quadratic_step(B, J.T @ r - B @ s, radius, G, h, s) - s)
        gains = model.gain(trials)
        if (k := int(gains.argmax())) > 0:
            # The straight step leaves a curved valley. Try also an arc that undoes what the straight line missed.
            end = trials[max(k - 2, 0)]
            missed = model.a + model.change(end) - r - J @ (end - s)
            reach = 0.5 * float(np.linalg.norm(end - s))
            back = _quadratic_step(B, J.T @ missed, reach, G, h - G @ end, 0 * s) if reach > 1e-15 else 0 * s
            arc = s + FRACTIONS[:3] * (end - s) + FRACTIONS[:3] ** 2 * back
            arc = arc[np.linalg.norm(arc, axis=1) < 1.6 * radius]
            trials, gains = np.vstack([trials, arc]), np.concatenate([gains, model.gain(arc)])
            k = int(gains.argmax())
        if not gains[k] > gained:
            break
        more, gained, s = gains[k] - gained, gains[k], trials[k]
        if more < 1e-3 * min(gained, r @ r):
            break
    return s


def linear_step(r: Array, J: Array, radius: float, G: Array, h: Array) -> Array:
    """Minimise the sum of squares of r + J s."""
    return _quadratic_step(J.T @ J, J.T @ r, radius, G, h, np.zeros(J.shape[1]))


def _quadratic_step(B: Array, g: Array, radius: float, G: Array, h: Array, s: Array) -> Array:
    """Minimise g's + s'Bs/2 by an active-set method, from the allowed step s."""
    if not len(h):
        return _in_ball(B, g, radius)[0]
    active = h - G @ s <= 1e-13
    for _ in range(2 * len(s) + 4):
        target, damping = _on_face(B, g, radius, G[active], s)
        move = target - s
        approach = G @ move
        blocking = np.flatnonzero(~active & (approach > np.maximum(h - G @ s, 1e-16)))
        if len(blocking):
            share = np.maximum(h - G @ s, 0)[blocking] / approach[blocking]
            s = s + share.min() * move
            active[blocking[share.argmin()]] = True
            continue
        s = target
        if not active.any():
            break
        push = np.linalg.lstsq(G[active].T, -(g + B @ s + damping * s), rcond=None)[0]
        if push.min() >= 0:
            break
        active[np.flatnonzero(active)[push.argmin()]] = False
    return s


def _on_face(B: Array, g: Array, radius: float, normals: Array, s: Array) -> tuple[Array, float]:
    """The minimum over the ball, moving from s only along the walls with these normals."""
    if not len(normals):
        return _in_ball(B, g, radius)
    _, sizes, axes = np.linalg.svd(normals)
    Z = axes[(sizes > 1e-10).sum() :].T
    if not Z.shape[1]:
        return s, 0.0
    fixed = s - Z @ (Z.T @ s)
    left = math.sqrt(max(radius**2 - fixed @ fixed, 1e-6 * radius**2))
    along, damping = _in_ball(Z.T @ B @ Z, Z.T @ (g + B @ fixed), left)
    return fixed + Z @ along, damping


def _in_ball(B: Array, g: Array, radius: float) -> tuple[Array, float]:
    """The minimum over a ball and its Lagrange multiplier, by Newton's method on the secular equation."""
    if len(g) > MANY and (found := _by_cholesky(B, g, radius)) is not None:
        return found
    curvature, axes, _ = (lapack.dsyevd if len(g) > MANY else lapack.dsyev)(B)
    if not curvature[-1] > 1e-200:
        return np.zeros(len(g)), 0.0
    unit = curvature[-1]
    curvature, slope = np.maximum(curvature / unit, 1e-15), axes.T @ g / unit
    damping = max(0.0, float((np.abs(slope) / radius - curvature).max()))
    for _ in range(30):
        t = slope / (curvature + damping)
        length = math.sqrt(t @ t)
        if length <= 1.02 * radius:
            break
        damping += (length / radius - 1) * length**2 / (t @ (t / (curvature + damping)))
    return -axes @ t, damping * unit


def _by_cholesky(B: Array, g: Array, radius: float) -> tuple[Array, float] | None:
    """The same by a few factorisations, each far cheaper than B's eigenvectors. None if B is all but singular."""
    damping, unit = 0.0, B.diagonal().max()
    for _ in range(8):
        L, has_failed = lapack.dpotrf(B + damping * np.eye(len(g)), lower=1)
        if has_failed or not L.diagonal().min() ** 2 > 1e-12 * unit > 1e-200:
            return None
        step = lapack.dpotrs(L, -g, lower=1)[0]
        if (length := math.sqrt(step @ step)) <= 1.02 * radius:
            return step, damping
        whitened = lapack.dtrtrs(L, step, lower=1)[0]
        damping += (length / radius - 1) * length**2 / (whitened @ whitened)
    return None
