"""A normal form as a result: its coefficients, its manifold and its dynamics."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from ssmjax.errors import InputError
from ssmjax.manifold import monomials
from ssmjax.manifold.expansion import above_rounding
from ssmjax.manifold.following import following
from ssmjax.modal import Spanning, Subspace
from ssmjax.numerics import AnyArray, brief_kernel, is_eager, on_device, to_host


class NormalForm(Spanning):
    """`q = W(z, conj(z))` and `z' = R(z, conj(z))`, with one complex `z` for each master.

    To first order `q = sum of shape (z + conj(z))` and `z' = eigenvalue z`.

    Attributes:
        masters: Mode indices, in the order of `z`.
        order: The highest degree in both series.
        eigenvalues: Each master's, with a positive imaginary part.
        shapes: The masters' mass-normalised shapes, as columns.
    """

    order: int = eqx.field(static=True)
    eigenvalues: Complex[Array, " m"]
    _vectors: Complex[Array, "solved n"] = eqx.field(repr=False)
    _dynamics: Complex[Array, "solved variables"] = eqx.field(repr=False)

    def _checked(self, powers: Sequence[int], master: int | str) -> tuple[np.ndarray, int]:
        count, given = len(self.masters), np.asarray(powers)
        if given.shape != (2 * count,) or given.dtype.kind not in "iu" or given.min() < 0:
            raise InputError(
                f"powers is {powers!r}. Pass {2 * count} whole numbers from 0: the power of each "
                "master's z, and then of each conj(z)."
            )
        if given.sum() > self.order:
            raise InputError(
                f"The powers {tuple(given.tolist())} have degree {given.sum()}, but this normal "
                f"form has order {self.order}. Ask `normal_form` for a higher order."
            )
        if isinstance(master, bool) or not isinstance(master, int | np.integer):
            master = repr(master)
        if master not in range(count):
            raise InputError(
                f"master is {master}. Pass a place in the masters {list(self.masters)}, from 0 to "
                f"{count - 1}, and not a mode index."
            )
        return given.astype(np.int32), int(master)

    def coefficient(self, powers: Sequence[int], master: int = 0) -> Complex[Array, ""]:
        """The coefficient of a monomial in `z'`, for the master at that place in `.masters`.

        `powers` lists the power of each `z` and then of each `conj(z)`. A term that is not near a
        resonance is zero.
        """
        given, master = self._checked(powers, master)
        count = len(self.masters)
        numbers = monomials.index(monomials.solved_powers(count, self.order))
        # The equation of `conj(z)` holds the conjugates of the terms that were not solved for.
        own, mirrored = np.zeros((2, len(numbers), 2 * count), bool)
        own[numbers == monomials.index(given), master] = True
        if not own.any():
            mirrored[numbers == monomials.index(monomials.conjugate(given)), count + master] = True
        linear = (np.arange(count) == master) & (given.sum() == given[master] == 1)
        return _picked(self.eigenvalues, self._dynamics, linear, own, mirrored)

    def embed(self, z: ArrayLike) -> Float[Array, "*points n"]:
        """The displacement `q` at `z`, whose last axis has one complex number for each master.

        With one master, `z` may also be a number or a flat array of points.
        """
        count = len(self.masters)
        try:
            z = on_device(z, self._vectors.dtype)
        except (TypeError, ValueError) as error:
            raise InputError(f"z must hold complex numbers: {error}") from error
        if count > 1 and z.shape[-1:] != (count,):
            raise InputError(
                f"z has shape {z.shape}. Its last axis needs {count} complex numbers, one for each "
                "master, without their conjugates."
            )
        return _embedded(self.shapes, self._vectors, z, self.order)

    def _spanning(self) -> tuple[Complex[Array, "n r"], Subspace]:
        parts = self._vectors, self.eigenvalues
        vectors, eigenvalues = to_host(parts) if is_eager() else parts
        present = above_rounding(vectors, monomials.solved_powers(len(self.masters), self.order))
        follow = functools.partial(following, self.masters, self.order)
        masters = Subspace(self.masters, self.shapes, on_device(abs(eigenvalues)), follow)
        return (vectors * present[:, None]).T, masters


@brief_kernel
def _picked(
    eigenvalues: Array, dynamics: Array, linear: AnyArray, own: AnyArray, mirrored: AnyArray
) -> Array:
    terms = jnp.where(own, dynamics, 0) + jnp.where(mirrored, dynamics.conj(), 0)
    return jnp.where(linear, eigenvalues, 0).sum() + terms.sum()


@brief_kernel
def _embedded(shapes: Array, vectors: Array, z: Array, order: int) -> Array:
    z = z if z.shape[-1:] == shapes.shape[1:] else z[..., None]
    powers = monomials.solved_powers(z.shape[-1], order)
    both = jnp.concatenate([z, z.conj()], axis=-1)
    ladder = jnp.stack([both**power for power in range(order + 1)], axis=-1)
    terms = ladder[..., np.arange(both.shape[-1]), powers].prod(axis=-1)
    weights = monomials.multiplicity(powers).astype(shapes.dtype)[:, None]
    return 2 * z.real @ shapes.T + (terms @ (weights * vectors)).real
