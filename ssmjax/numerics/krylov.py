"""Ritz vectors: block Lanczos on `K^-1 M`, from the static responses to some loads.

The vectors lie in an array of fixed length, with zeros after the last. Python drives the steps
where the values are known, and lengthens that array as it fills. Otherwise they are a `lax` loop.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.numerics.flow import Flag, Whole, flow_for
from ssmjax.numerics.kernels import brief_kernel
from ssmjax.numerics.orthogonal import orthonormalised, unit_columns
from ssmjax.numerics.pencil import Complement, Pencil, Shapes, dots
from ssmjax.numerics.solvers import Solver
from ssmjax.numerics.tracing import on_device

Block = Float[Array, "n b"]
Rows = Float[Array, "places n"]

# A Ritz vector counts as an eigenmode once one more step would change it by less than this.
CONVERGED = 1e-5
# A vector is dropped if no more than this part of it is new.
_DEPENDENT = 1e-10
# A direction with less than this part of its squared length left was rounding.
_LOST = 1e-6
_NO_MASS = 1e-10
# Fewer known shapes and places are made up to these, so that the usual jobs share their kernels.
_SHARED_KNOWN, _SHARED_PLACES = 24, 56


class Ritz(NamedTuple):
    """Approximate eigenpairs, ascending. The vectors are M-orthonormal, and diagonalise `K`."""

    eigenvalues: Float[Array, " r"]
    vectors: Float[Array, "n r"]  # As columns: of DOFs, or of weights on the Lanczos vectors.
    residuals: Float[Array, " r"]


class Progress(NamedTuple):
    """The small part of a `Space`.

    Attributes:
        stiffness: `K` on the vectors, of which only the upper triangle is filled.
        images: Each column is `K^-1 M` times one vector, as weights on them all.
        total: How many vectors there are.
        size: How many have their image. The Ritz pairs are drawn from those, and the rest wait.
        loaded: How many of the loads have come in.
    """

    stiffness: Float[Array, "places places"]
    images: Float[Array, "places places"]
    total: Int[Array, ""]
    size: Int[Array, ""]
    loaded: Int[Array, ""]


class Space(NamedTuple):
    """Rows that are orthonormal in the pencil's metric, so that massless motions count too."""

    vectors: Rows
    progress: Progress

    @property
    def size(self) -> Whole:
        return flow_for(self).arrays(self.progress.size)

    @property
    def waiting(self) -> Whole:
        """The width of the next block. At zero the span holds every mode that the loads drive."""
        return flow_for(self).arrays(self.progress.total) - self.size


class _Step(NamedTuple):
    """Whether a block is of loads, and which of its columns are the next vectors' inertia."""

    of_loads: Bool[Array, ""]
    active: Bool[Array, " b"]


@brief_kernel
def _complement(pencil: Pencil, known: Shapes) -> Complement:
    rest = Complement.of(pencil, pencil.without_strays(known))
    return Complement(
        *(jnp.pad(x, ((0, 0), (0, max(_SHARED_KNOWN - x.shape[1], 0)))) for x in rest)
    )


@brief_kernel
def _in_blocks(loads: Shapes, spare: Shapes | None, width: int) -> tuple[Array, Int[Array, ""]]:
    """The loads that are not zero and then the spare ones, and how many blocks hold the first."""
    is_zero = ~loads.any(axis=0)
    loads = unit_columns(loads[:, jnp.argsort(is_zero, stable=True)])
    parts = [
        jnp.pad(x, ((0, 0), (0, -x.shape[1] % width))) for x in (loads, spare) if x is not None
    ]
    blocks = jnp.hstack(parts).reshape(len(loads), -1, width).swapaxes(0, 1)
    return blocks, ((~is_zero).sum() + width - 1) // width


@brief_kernel
def _empty(places: int, dofs: int) -> Space:
    square, none = jnp.zeros((places, places)), jnp.int32(0)
    return Space(jnp.zeros((places, dofs)), Progress(square, square, none, none, none))


@brief_kernel
def _next_loads(
    pencil: Pencil, rest: Complement, loads: Block, space: Space, of_loads: Flag, target: Whole
) -> tuple[Block, _Step]:
    _, _, count, size, _ = space.progress
    places, flag = size + jnp.arange(loads.shape[1]), jnp.asarray(of_loads)
    active = (places < jnp.minimum(count, target)) & ~flag
    vectors = space.vectors.at[places].get(mode="clip").T
    inertia = pencil.mass @ vectors
    # What is left of a massless vector's inertia is rounding, and leads nowhere.
    inertia = jnp.where((active & (dots(vectors, inertia) >= _NO_MASS))[None], inertia, 0)
    return rest.load(jnp.where(of_loads, loads, inertia)), _Step(flag, active)


@brief_kernel
def _included(
    pencil: Pencil, rest: Complement, space: Space, step: _Step, motions: Block
) -> tuple[Block, Progress]:
    """What is new in these motions, and the progress once that is among the vectors."""
    vectors, (stiffness, images, count, size, loaded) = space
    motions = rest.motion(motions)
    duals = pencil.metric(motions)
    weights = vectors @ duals
    # The metric's diagonal tells well enough what is new, and costs no product.
    floors = _DEPENDENT**2 * dots(motions, pencil.weights * motions)
    room = jnp.minimum(len(vectors), pencil.size - rest.shapes.any(axis=0).sum()) - count
    new = rest.motion(motions - (weights.T @ vectors).T)
    new, _ = orthonormalised(new, lambda x: pencil.weights * x, floors, room)

    # Cancellation has magnified what rounding left of the earlier vectors.
    new_duals = pencil.metric(new)
    lengths = jnp.where(new.any(axis=0), dots(new, new_duals), 1) ** -0.5
    new = rest.motion(new - ((vectors @ new_duals).T @ vectors).T) * lengths[None]
    squares, turn = jnp.linalg.eigh(-new.T @ new_duals * lengths[None])
    kept = squares < -_LOST
    new = new @ jnp.where(kept[None], turn * abs(squares[None]) ** -0.5, 0)

    block, elastic = jnp.arange(motions.shape[1]), pencil.stiffness @ new
    on_stiffness = (vectors @ elastic).at[count + block].set(new.T @ elastic)
    weights = weights.at[count + block].set(new.T @ duals)
    return new, Progress(
        stiffness=stiffness.at[:, count + block].set(on_stiffness),
        images=images.at[:, jnp.where(step.active, size + block, len(images))].set(weights),
        total=count + kept.sum(dtype=np.int32),
        size=size + step.active.sum(dtype=np.int32),
        loaded=loaded + step.of_loads,
    )


@functools.partial(jax.jit, donate_argnums=0)
def _appended(vectors: Rows, count: Int[Array, ""], new: Block) -> Rows:
    return vectors.at[count + jnp.arange(new.shape[1])].set(new.T)


@brief_kernel
def _doubled(space: Space) -> Space:
    vectors, progress = space
    stiffness, images = (jnp.pad(square, (0, len(vectors))) for square in progress[:2])
    progress = progress._replace(stiffness=stiffness, images=images)
    return Space(jnp.vstack([vectors, jnp.zeros_like(vectors)]), progress)


def ritz_pairs(pencil: Pencil, progress: Progress) -> Ritz:
    """With each vector as weights on the space's own. After the first `size` they are zero."""
    identity = jnp.eye(len(progress.images))
    stiffness = jnp.triu(progress.stiffness) + jnp.triu(progress.stiffness, 1).T
    used = jnp.arange(len(identity)) < progress.size
    values, weights = pencil.diagonalise(identity - stiffness / pencil.crossover, stiffness, used)
    residuals = progress.images @ weights * (values + pencil.scales.shift)[None] - weights
    sizes = jnp.sqrt(dots(residuals, residuals) / dots(weights, weights))
    return Ritz(values, weights, jnp.where(values == pencil.massless_eigenvalue, 0, sizes))


@brief_kernel
def _ritz(pencil: Pencil, space: Space, count: int) -> Ritz:
    values, weights, residuals = (x[..., :count] for x in ritz_pairs(pencil, space.progress))
    return Ritz(values, (weights.T @ space.vectors).T, residuals)


@brief_kernel
def _beside(rest: Complement, vectors: Shapes, are_loads: bool) -> Shapes:
    return rest.load(vectors) if are_loads else rest.motion(vectors)


def static_beyond(solver: Solver, known: Shapes, loads: Shapes) -> Shapes:
    """The static response of the modes that are not known."""
    rest = _complement(solver.pencil, known)
    return _beside(rest, solver.solve(_beside(rest, loads, True)), False)


class Krylov:
    """The span of `K^-1 F, (K^-1 M) K^-1 F, ...`, kept M-orthogonal to the known shapes.

    Args:
        width: How many vectors are solved for at once.
    """

    def __init__(self, solver: Solver, known: Shapes, width: int = 8):
        self.solver, self.pencil, self.width = solver, solver.pencil, width
        self.flow, self.rest = flow_for(self.pencil, known), _complement(self.pencil, known)

    def start(self, loads: Shapes, places: int, spare: Shapes | None = None) -> Space:
        """An empty space with that many places, which under `jit` are all that it will have.

        The `spare` loads come in only when the others drive nothing more.
        """
        self._loads, self._needed = self.flow.arrays(_in_blocks(loads, spare, self.width))
        self._most = self._needed if spare is None else len(self._loads)
        return _empty(max(places, _SHARED_PLACES), self.pencil.size)

    def grown(self, space: Space, size: Whole) -> Space:
        """With all the loads in, and `size` vectors or nothing new. The old space is used up."""
        flow, size = self.flow, self.flow.xp.int32(size)

        def takes_loads(space: Space) -> Flag:
            loaded = flow.arrays(space.progress.loaded)
            is_stuck = (space.waiting == 0) & (space.size < size) & (loaded < self._most)
            return (loaded < self._needed) | is_stuck

        def step(space: Space) -> Space:
            while flow.grows and space.size + space.waiting + self.width > len(space.vectors):
                space = _doubled(space)
            context = self.pencil, self.rest
            block = self._loads[flow.arrays(space.progress.loaded) % len(self._loads)]
            loads, kind = _next_loads(*context, block, space, takes_loads(space), size)
            new, progress = _included(*context, space, kind, self.solver.solve(loads))
            return Space(_appended(space.vectors, space.progress.total, new), progress)

        def unfinished(space: Space) -> Flag:
            return takes_loads(space) | ((space.size < size) & (space.waiting > 0))

        return flow.repeat_while(unfinished, step, space)

    def ritz(self, space: Space, count: int | None = None) -> Ritz:
        """The first Ritz pairs, on the system's DOFs. Outside `jit` the default is all."""
        if count is not None:
            return _ritz(self.pencil, space, count)
        padded = _ritz(self.pencil, space, len(space.vectors))
        return Ritz(*(on_device(np.asarray(x)[..., : space.size]) for x in padded))
