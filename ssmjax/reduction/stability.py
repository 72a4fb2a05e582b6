"""Whether the omitted directions would change the stability of a reduced orbit."""

import numpy as np
from jaxtyping import Float

from ssmjax.reduction.perturbation import Linearised
from ssmjax.response import fourier_grid

# Radau IIA of order 5. It damps the free oscillation of a direction that its steps cannot follow,
# where a method that keeps energy would let it alias into a false resonance.
_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_POWERS = np.vander(_NODES, 4, increasing=True)
_WEIGHTS = _POWERS[:, 1:] / np.arange(1, 4) @ np.linalg.inv(_POWERS[:, :3])

_STEPS_PER_CYCLE = 10
# How far a multiplier must be outside the unit circle to count.
_MARGIN = 1e-4

Steps = Float[np.ndarray, "steps state state"]


def _steps(mass: np.ndarray, matrices: Float[np.ndarray, "steps 3 2 k k"]) -> Steps:
    """Each step's map of `(x, x')`, given the stiffness and the damping at its three stages."""
    count, size = len(matrices), len(mass)
    weights, stiffness = 2 * np.pi / count * _WEIGHTS, matrices[:, :, 0]
    rates = np.linalg.inv(weights)
    # The unknowns are the velocities at the stages.
    left = stiffness[:, :, :, None, :] * weights[:, None, :, None]
    left += np.kron(rates, mass).reshape(3, size, 3, size)
    for stage in range(3):
        left[:, stage, :, stage] += matrices[:, stage, 1]
    inertia = np.broadcast_to(np.multiply.outer(rates.sum(axis=1), mass), stiffness.shape)
    right = np.concatenate([-stiffness, inertia], axis=3).reshape(count, 3 * size, -1)
    stages = np.linalg.solve(left.reshape(count, 3 * size, -1), right).reshape(count, 3, size, -1)
    moved = np.eye(size, 2 * size) + np.tensordot(weights[2], stages, (0, 1))
    return np.concatenate([moved, stages[:, 2]], axis=1)


def _motions(
    steps: Steps,
) -> tuple[Float[np.ndarray, " state"], Float[np.ndarray, "steps k state"]]:
    """The size of each Floquet multiplier, and the displacement that goes with it."""
    history = [np.eye(steps.shape[1])]
    for step in steps:
        history.append(step @ history[-1])
    multipliers, vectors = np.linalg.eig(np.nan_to_num(history[-1]))
    # Only the largest can be asked for.
    order = np.argsort(-np.abs(multipliers))[: max(1, np.sum(np.abs(multipliers) > 1))]
    return np.abs(multipliers[order]), np.stack(history[1:])[:, : len(vectors) // 2] @ vectors[
        :, order
    ]


def unsettling(orbit: Linearised) -> Float[np.ndarray, " omitted"] | None:
    """Each omitted direction's part in a change of the orbit's stability, or None for no change."""
    space, checkpoint, kept = orbit.space, orbit.checkpoint, orbit.space.kept
    if kept == len(space.mass) or checkpoint.fold is not None:
        return None
    if checkpoint.marginal and not checkpoint.stable:
        return None
    rate, own = (
        checkpoint.rate,
        [np.diagonal(x) for x in (space.mass, space.damping, space.stiffness)],
    )
    # The steps follow each direction that rings for a period and is within the motion's reach.
    ringing = (np.pi * own[1] < 3 * rate * own[0]) & (
        own[2] < (orbit.harmonics * rate) ** 2 * own[0]
    )
    fastest = np.sqrt(own[2][ringing] / own[0][ringing]).max(initial=0) / rate
    count = int(np.clip(_STEPS_PER_CYCLE * fastest, 3 * orbit.harmonics, 512))

    angles = np.outer(
        (np.arange(count)[:, None] + _NODES) * 2 * np.pi / count, range(orbit.harmonics + 1)
    )
    waves = np.stack([np.cos(angles), np.sin(angles)], 2).reshape(count, 3, -1)
    between = np.delete(waves, 1, axis=2) @ fourier_grid(orbit.harmonics, orbit.samples)[2]
    matrices = np.zeros((orbit.samples, 2, *space.mass.shape))
    matrices[:, : orbit.slopes.shape[1]] = orbit.slopes
    matrices += np.stack([space.stiffness, space.damping])
    # In these units time is the phase, and every direction has about unit energy.
    scale = np.outer(*[(own[2] / rate**2 + own[0]) ** -0.5] * 2)
    matrices = np.tensordot(between, matrices * np.stack([scale / rate**2, scale / rate]), 1)

    sizes, motions = _motions(_steps(space.mass * scale, matrices))
    growing = motions[:, :, sizes > 1 + _MARGIN]
    if checkpoint.stable:
        if not growing.size:
            return None
        shares = np.sum(np.abs(growing) ** 2, axis=0) * np.diagonal(space.mass * scale)[:, None]
        shares = shares[kept:] / shares.sum(axis=0)
        if (outside := shares.sum(axis=0) > 0.1).any():
            # A summary vector is no mode, so its own resonances mean nothing.
            shares[len(space.modes) :] = 0
            taking_part = outside & (shares.sum(axis=0) > 0.1)
            return shares[:, taking_part].max(axis=1) if taking_part.any() else None
    # Near a bifurcation of the kept vectors any small change tips the balance. That is no news.
    if checkpoint.marginal or bool(growing.size) != checkpoint.stable:
        return None
    alone, own_motions = _motions(
        _steps((space.mass * scale)[:kept, :kept], matrices[..., :kept, :kept])
    )
    if abs(alone[0] - sizes[0]) < 10 * _MARGIN or (alone[0] > 1 + _MARGIN) == checkpoint.stable:
        return None
    motion = motions[:, :kept, 0] if checkpoint.stable else own_motions[:, :, 0]
    return np.sum(np.abs(matrices[:, 2, 0, kept:, :kept] @ motion[..., None]) ** 2, axis=(0, 2))
