"""The sparse solver that stays on the device: a Cholesky factorisation of dense blocks.

In a reverse Cuthill-McKee order a matrix is block tridiagonal, with blocks as wide as its band.
Only the inverses of the diagonal factors are kept, so a solve is products alone. The coupling
between two blocks is the matrix's own, and sparse.
"""

import hashlib
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ssmjax.numerics.kernels import full_precision
from ssmjax.numerics.memory import device_memory
from ssmjax.numerics.tracing import on_device

Block = Float[Array, "width width"]
Places = Int[np.ndarray, "entries 2"]

# Widths are multiples of this, so that a narrow band does not make a long loop of small steps.
_WIDTH_STEP = 32
# The factors may take this part of the device's memory. The rest is for the model and its vectors.
_SHARE_OF_MEMORY = 0.4
_REMEMBERED = 4


class Band(eqx.Module):
    """The order of the DOFs, and the blocks that it gives. It depends on no value of a matrix.

    Attributes:
        rank: The new place of each DOF.
        coupled: The rows and columns at which each block is coupled to the one before it. Those
            that are out of range are padding.
    """

    rank: Int[Array, " n"]
    coupled: Int[Array, "blocks 2 most"]
    width: int = eqx.field(static=True)

    @staticmethod
    def whole(size: int) -> "Band":
        """One block, for a dense matrix."""
        return Band(on_device(np.arange(size)), on_device(np.zeros((1, 2, 0), int)), size)

    def fits(self) -> bool:
        """Whether the device has room for its factors. If not, a warning says so."""
        needed, room = 8 * self.coupled.shape[-3] * self.width**2, device_memory()
        if needed > _SHARE_OF_MEMORY * room:
            leave_to_host(
                f"its factors would take {needed / 1e9:.3g} GB of the device's {room / 1e9:.3g}"
            )
        return needed <= _SHARE_OF_MEMORY * room


def leave_to_host(reason: str) -> None:
    message = f"The host's sparse solver takes over from the device's, as {reason}."
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _ordered(size: int, rows: np.ndarray, columns: np.ndarray) -> Band:
    links = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    links = links + links.T
    ranks = np.arange(size), np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True))
    reaches = [np.abs(rank[rows] - rank[columns]).max(initial=0) for rank in ranks]
    rank, width = ranks[np.argmin(reaches)], _WIDTH_STEP * (int(min(reaches)) // _WIDTH_STEP + 1)

    rows, columns = (rank[index] for index in links.nonzero())
    across = np.flatnonzero(rows // width > columns // width)
    across = across[np.argsort(rows[across], kind="stable")]
    blocks, rows = np.divmod(rows[across], width)
    counts = np.bincount(blocks, minlength=-(-size // width))
    coupled = np.full((len(counts), 2, counts.max()), width, np.int32)
    turns = np.arange(len(across)) - (np.cumsum(counts) - counts)[blocks]
    coupled[blocks, :, turns] = np.stack([rows, columns[across] % width], axis=1)
    return Band(on_device(rank, np.int32), on_device(coupled), width)


# By their places, oldest first. The designs of a study share one.
_BANDS: dict[bytes, Band] = {}


def band_of(size: int, places: list[Places]) -> Band:
    """One that serves any matrix whose entries are among these. Places out of range are none."""
    digest = hashlib.sha256(repr(size).encode())
    for part in places:
        digest.update(np.ascontiguousarray(part).data)
    if (band := _BANDS.pop(digest.digest(), None)) is None:
        joined = np.concatenate(places)
        band = _ordered(size, *joined[(joined < size).all(axis=1)].T)
    _BANDS[digest.digest()] = band
    for key in list(_BANDS)[:-_REMEMBERED]:
        _BANDS.pop(key, None)
    return band


class Factors(NamedTuple):
    """Each block's Schur complement has the inverse `root' signs root`."""

    band: Band
    roots: Float[Array, "blocks width width"]
    signs: Float[Array, "blocks width"]
    couplings: Float[Array, "blocks most"]

    @property
    def is_definite(self) -> Bool[Array, ""]:
        return (self.signs > 0).all()

    @full_precision
    def solve(self, loads: Float[Array, "n k"]) -> Float[Array, "n k"]:
        (count, width), rank = self.signs.shape, self.band.rank

        def through(values: Array, sources: Array, targets: Array, motion: Array) -> Array:
            terms = values[:, None] * motion.at[sources].get(mode="fill", fill_value=0)
            return jnp.zeros_like(motion).at[targets].add(terms, mode="drop")

        def inverse(root: Block, signs: Array, load: Array) -> Array:
            return ((signs[:, None] * (root @ load)).T @ root).T

        def forward(before: Array, block: tuple) -> tuple[Array, Array]:
            root, signs, values, (rows, columns), load = block
            return (inverse(root, signs, load - through(values, columns, rows, before)),) * 2

        def backward(pull: Array, block: tuple) -> tuple[Array, Array]:
            root, signs, values, (rows, columns), held = block
            motion = held - inverse(root, signs, pull)
            return through(values, rows, columns, motion), motion

        spread = jnp.zeros((count * width, loads.shape[1]), loads.dtype)
        spread = spread.at[rank].set(loads, unique_indices=True).reshape(count, width, -1)
        blocks, rest = (*self[1:], self.band.coupled), jnp.zeros_like(spread[0])
        # First each block moves with the later ones held, and then those let go.
        held = jax.lax.scan(forward, rest, (*blocks, spread))[1]
        motions = jax.lax.scan(backward, rest, (*blocks, held), reverse=True)[1]
        return motions.reshape(count * width, -1)[rank]


def _definite_root(block: Block) -> tuple[Block, Float[Array, " width"]]:
    """From the lower triangle. The signs are NaN if it is not definite."""
    factor = jnp.linalg.cholesky(block, symmetrize_input=False)
    root = solve_triangular(factor, jnp.eye(len(block), dtype=block.dtype), lower=True)
    return root, 1 + 0 * root.diagonal()


def _signed_root(block: Block) -> tuple[Block, Float[Array, " width"]]:
    def by_eigenvalues() -> tuple[Block, Array]:
        scale = jnp.where(block.diagonal() == 0, 1, abs(block.diagonal())) ** -0.5
        values, vectors = jnp.linalg.eigh(block * jnp.outer(scale, scale), symmetrize_input=False)
        return vectors.T * jnp.outer(abs(values) ** -0.5, scale), jnp.sign(values)

    found = _definite_root(block)
    return jax.lax.cond(jnp.isfinite(found[1]).all(), lambda: found, by_eigenvalues)


@full_precision
def factorise_band(
    band: Band, data: Float[Array, " entries"], places: Int[Array, "entries 2"], signed: bool
) -> Factors:
    """The symmetric part of a matrix. It may be indefinite only if `signed`, and else gives NaN.

    So does a matrix with entries that the band was not made for.
    """
    size, count, width = len(band.rank), len(band.coupled), band.width
    ends = band.rank.at[places].get(mode="fill", fill_value=count * width)
    rows, columns, padding = ends.max(axis=1), ends.min(axis=1), jnp.arange(size, count * width)
    data = jnp.where(rows < size, jnp.where(rows == columns, data, data / 2), 0)
    data = jnp.where((rows - columns < width) | (data == 0), data, jnp.nan)
    # A block's coupling lies above its diagonal, so one array holds the band and then the roots.
    store = jnp.zeros((count, width, width), data.dtype)
    store = store.at[rows // width, rows % width, columns % width].add(data, mode="drop")
    store = store.at[padding // width, padding % width, padding % width].set(1)

    def step(carry: tuple, place: Array) -> tuple[tuple, tuple[Array, Array]]:
        store, root, signs = carry
        block, (rows, columns) = store[place], band.coupled[place]
        coupling = jnp.triu(block, 1)
        values = coupling.at[rows, columns].get(mode="fill", fill_value=0)
        is_whole = jnp.count_nonzero(values) == jnp.count_nonzero(coupling)
        across = coupling @ root.T
        schur = jnp.where(is_whole, block - (across * signs[None]) @ across.T, jnp.nan)
        root, signs = (_signed_root if signed else _definite_root)(schur)
        return (store.at[place].set(root), root, signs), (signs, values)

    start = store, jnp.zeros((width, width), data.dtype), jnp.ones(width, data.dtype)
    (roots, _, _), (signs, couplings) = jax.lax.scan(step, start, jnp.arange(count))
    return Factors(band, roots, signs, couplings)
