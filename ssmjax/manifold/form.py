"""A normal form as a result: its coefficients, its manifold and its dynamics."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from ssmjax.errors import InputError
from ssmjax.manifold import monomials
from ssmjax.manifold.expansion import above_rounding, near_resonance, require_few_monomials
from ssmjax.manifold.following import Following
from ssmjax.modal import ModalBasis, Spanning, Subspace
from ssmjax.numerics import (
    AnyArray,
    brief_kernel,
    concrete,
    detach,
    epsilon,
    full_precision,
    is_eager,
    on_device,
    to_host,
)
from ssmjax.system import System
from ssmjax.tables import Table, Tabulated


class NormalForm(Tabulated, Spanning):
    """`q = W(z, conj(z))` and `z' = R(z, conj(z))`, with one complex `z` for each master.

    To first order `q = sum of shape (z + conj(z))` and `z' = eigenvalue z`. Print it for its
    equations.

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
    # The vectors' parts along each mode that was computed, for plots. They have no derivative.
    _modal: Complex[Array, "solved k"] = eqx.field(repr=False)

    def _checked(self, powers: Sequence[int]) -> monomials.Powers:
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
        return given.astype(np.int32)

    def _place(self, master: int | str) -> int:
        count = len(self.masters)
        if isinstance(master, bool) or not isinstance(master, int | np.integer):
            master = repr(master)
        if master not in range(count):
            raise InputError(
                f"master is {master}. Pass a place in the masters {list(self.masters)}, from 0 to "
                f"{count - 1}, and not a mode index."
            )
        return int(master)

    def coefficient(self, powers: Sequence[int], master: int = 0) -> Complex[Array, ""]:
        """The coefficient of a monomial in `z'`, for the master at that place in `.masters`.

        `powers` lists the power of each `z` and then of each `conj(z)`. A term that is not near a
        resonance is zero.
        """
        row, place = monomials.index(self._checked(powers)), np.int32(self._place(master))
        return _picked(self.eigenvalues, self._dynamics, row, place, self.order)

    def terms(self, master: int = 0) -> dict[tuple[int, ...], Complex[Array, ""]]:
        """The linear and the near-resonant terms of that master's `z'`, by their powers.

        The arguments of `coefficient` have the same meaning. Under `jit` and `vmap` the resonances
        between several masters are not known, so every other monomial is there too, with zero.

        >>> import ssmjax as sj
        >>> list(sj.normal_form(sj.models.three_mass(), [0], order=5).terms())
        [(1, 0), (2, 1), (3, 2)]
        """
        count, place = len(self.masters), self._place(master)
        if self.eigenvalues.ndim > 1:
            raise InputError("This is a batch of normal forms. Call `terms` inside `jax.vmap`.")
        powers = monomials.up_to(2 * count, self.order)
        wanted = powers.sum(axis=1) > 1
        # One master has the same resonances at any frequency.
        if (known := np.array([1j]) if count == 1 else concrete(self.eigenvalues)) is not None:
            wanted &= near_resonance(known.imag, powers)[:, place]
        wanted |= (powers.sum(axis=1) == 1) & (powers[:, place] == 1)
        rows = np.flatnonzero(wanted).astype(np.int32)
        values = _picked(self.eigenvalues, self._dynamics, rows, np.int32(place), self.order)
        keys = map(tuple, powers[rows].tolist())
        return dict(zip(keys, map(on_device, to_host(values)), strict=True))

    def _points(self, z: ArrayLike) -> Complex[Array, "..."]:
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
        return z

    def embed(self, z: ArrayLike) -> Float[Array, "*points n"]:
        """The displacement `q` at `z`, whose last axis has one complex number for each master.

        With one master, `z` may also be a number or a flat array of points.
        """
        return _embedded(self.shapes, self._vectors, self._points(z), self.order)

    def vector_field(self, z: ArrayLike) -> Complex[Array, "..."]:
        """`z'` at `z`, in the same shape, for any integrator. `z` is what `embed` takes."""
        return _field(self.eigenvalues, self._dynamics, self._points(z), self.order)

    def _is_consistent(self) -> bool:
        """Whether the arrays fit the masters and the order, as a damaged file's may not."""
        count, modes = len(self.masters), range(self._modal.shape[1])
        if not count or self.order < 1 or not set(self.masters) <= set(modes):
            return False
        require_few_monomials(count, self.order)
        return self._dynamics.shape == monomials.solved_powers(count, self.order).shape

    def _reach(self, place: int, part: float) -> float:
        """The `|z|` of that master at which some degree moves a mode by this part of `2 |z|`."""
        powers = monomials.solved_powers(len(self.masters), self.order)
        degrees, own = powers.sum(axis=1), powers[:, place :: len(self.masters)].sum(axis=1)
        sizes = monomials.multiplicity(powers)[:, None] * abs(np.asarray(self._modal)) / (2 * part)
        inverses = (
            sizes[(degrees == degree) & (own == degree)].sum(axis=0).max() ** (1 / (degree - 1))
            for degree in range(2, self.order + 1)
        )
        return 1 / largest if (largest := max(inverses, default=0)) else np.inf

    def _tables(self) -> list[Table] | None:
        if (eigenvalues := concrete(self.eigenvalues)) is None or eigenvalues.ndim > 1:
            return None
        count, known = len(self.masters), detach(self)
        names = ["z"] if count == 1 else [f"z{place}" for place in range(count)]
        owners = (f"{z} for mode index {m}" for z, m in zip(names, self.masters, strict=True))
        tables = [Table(f"Normal form of order {self.order}, with {', '.join(owners)}")]
        variables = [*names, *(f"conj({name})" for name in names)]
        for place, name in enumerate(names):
            terms = {powers: _rounded(value) for powers, value in known.terms(place).items()}
            for row, (powers, c) in enumerate(terms.items()):
                start = f"{' ' * len(name)}  +" if row else f"{name}' ="
                number = f"({c.real:.6g} {'-+'[c.imag >= 0]} {abs(c.imag):.6g}i)"
                tables.append(Table(f"{start} {number} {_monomial(variables, powers)}"))
        if count == 1:
            growth = {sum(powers): value.real for powers, value in terms.items()}
            turning = {sum(powers) - 1: value.imag for powers, value in terms.items()}
            tables += [Table("In polar form, with z = r exp(i theta)")]
            tables += [Table(f"r' = {_series(growth)}"), Table(f"theta' = {_series(turning)}")]
        return tables

    def _spanning(self) -> tuple[Complex[Array, "n r"], Subspace]:
        parts = self._vectors, self.eigenvalues
        vectors, eigenvalues = to_host(parts) if is_eager() else parts
        present = above_rounding(vectors, monomials.solved_powers(len(self.masters), self.order))
        follow = Following(self.masters, self.order)
        masters = Subspace(self.masters, self.shapes, on_device(abs(eigenvalues)), follow)
        return (vectors * present[:, None]).T, masters


@full_precision
def along_modes(
    system: System, basis: ModalBasis, vectors: Complex[Array, "solved n"]
) -> Complex[Array, "solved k"]:
    """The vectors in modal coordinates, without derivatives. Known values compile nothing."""
    M, shapes, vectors = detach((system.M, basis.shapes, vectors))
    known = M.on_host() if is_eager((M, shapes, vectors)) else None
    mass = M if known is None else known
    shapes, vectors = to_host((shapes, vectors))
    real, imaginary = ((mass @ part.T).T @ shapes for part in (vectors.real, vectors.imag))
    return on_device(real + 1j * imaginary, vectors.dtype)


def _rounded(value: Complex[Array, ""]) -> complex:
    """Without a real or an imaginary part that is rounding noise beside the other."""
    number = complex(value)
    noise = epsilon(np.asarray(value).real) ** 0.8 * abs(number)
    return complex(*(0.0 if abs(part) <= noise else part for part in (number.real, number.imag)))


def _monomial(variables: Sequence[str], powers: Sequence[int]) -> str:
    pairs = zip(variables, powers, strict=True)
    return " ".join(name + f"^{power}" * (power > 1) for name, power in pairs if power)


def _series(coefficients: dict[int, float]) -> str:
    """A polynomial in `r`, from its coefficients by their power."""
    terms = (f"{c:.6g} {_monomial('r', [power])}".strip() for power, c in coefficients.items() if c)
    return " + ".join(terms).replace("+ -", "- ") or "0"


def _rates(eigenvalues: Array, dynamics: Array, order: int) -> Complex[Array, "monomials m"]:
    """The coefficient of every monomial in each master's `z'`."""
    count = len(eigenvalues)
    solved = monomials.solved_powers(count, order)
    # The equation of `conj(z)` holds the conjugates of the terms that were not solved for.
    blocks = jnp.diag(eigenvalues), dynamics[:, count:].conj(), dynamics[:, :count]
    powers = np.vstack([np.eye(count, 2 * count, dtype=int), monomials.conjugate(solved), solved])
    sources = np.full(monomials.count_below(2 * count, order + 1), len(powers), np.int32)
    sources[monomials.index(powers)] = np.arange(len(powers))
    return jnp.pad(jnp.vstack(blocks), ((0, 1), (0, 0)))[sources]


@brief_kernel
def _picked(
    eigenvalues: Array, dynamics: Array, rows: AnyArray, place: np.int32, order: int
) -> Array:
    return _rates(eigenvalues, dynamics, order)[rows, place]


def _values(z: Complex[Array, "*points m"], powers: monomials.Powers, order: int) -> Array:
    """Each monomial at each point."""
    both = jnp.concatenate([z, z.conj()], axis=-1)
    ladder = jnp.stack([both**power for power in range(order + 1)], axis=-1)
    return ladder[..., np.arange(both.shape[-1]), powers].prod(axis=-1)


@brief_kernel
def _field(eigenvalues: Array, dynamics: Array, z: Array, order: int) -> Array:
    count = len(eigenvalues)
    values = _values(z.reshape(-1, count), monomials.up_to(2 * count, order), order)
    return (values @ _rates(eigenvalues, dynamics, order)).reshape(z.shape)


@brief_kernel
def _embedded(shapes: Array, vectors: Array, z: Array, order: int) -> Array:
    z = z if z.shape[-1:] == shapes.shape[1:] else z[..., None]
    powers = monomials.solved_powers(z.shape[-1], order)
    weights = monomials.multiplicity(powers).astype(shapes.dtype)[:, None]
    return 2 * z.real @ shapes.T + (_values(z, powers, order) @ (weights * vectors)).real
