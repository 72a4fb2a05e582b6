"""The spectral submanifold of a set of master modes, to second order."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.errors import InputError, ResonanceError, warn
from ssmjax.forces import Force
from ssmjax.manifold.coupling import Quadratic, above_noise, is_smooth_at_rest, quadratic_forces
from ssmjax.manifold.invariance import linear_part, resonances, solve_invariance
from ssmjax.manifold.proportional import damping_coupling, refuse_coupling, warn_of_dropped_coupling
from ssmjax.manifold.refinement import refined_basis
from ssmjax.modal import ModalBasis, guard_split_groups, indices_and_basis, use_sparse
from ssmjax.numerics import (
    IndicesLike,
    RealLike,
    brief_kernel,
    concrete,
    detach,
    first_order,
    full_precision,
    nan_unless,
)
from ssmjax.system import System, require_system
from ssmjax.tables import Tabulated


class SpectralSubmanifold(Tabulated, eqx.Module):
    """The graph `eta_k = x' W_k x` of the slave modes over the masters' state `x = (xi, xi')`.

    This is the paper's equation (14).

    Attributes:
        masters: Mode indices, in the order of `xi`.
        slaves: The other mode indices, ascending.
        coefficients: The symmetric `W_k`, one for each slave.
        linear: The paper's `A`, with `x' = A x` to first order.
        coupled: Whether the masters force each slave by more than rounding noise.
        slave_frequencies: In rad per unit of time.
        converged: On the sparse path, whether each slave is an eigenmode. Otherwise None.
        first_ritz: On the sparse path, the number of DOFs. Slaves from it up are labels of Ritz
            vectors and not mode indices: tell them by their frequencies.
    """

    masters: tuple[int, ...] = eqx.field(static=True)
    slaves: tuple[int, ...] = eqx.field(static=True)
    coefficients: Float[Array, "slaves x x"]
    linear: Float[Array, "x x"]
    coupled: Bool[Array, " slaves"]
    slave_frequencies: Float[Array, " slaves"]
    converged: Bool[Array, " slaves"] | None = None
    first_ritz: int | None = eqx.field(static=True, default=None)

    @full_precision
    def embed(self, x: RealLike) -> Float[Array, " state"]:
        """The point `(xi, xi', eta, eta')` above `x`, in modal coordinates: the paper's `psi`."""
        x = jnp.asarray(x, self.linear.dtype)
        if x.shape != self.linear.shape[:1]:
            raise InputError(
                f"x has shape {x.shape}. Pass the masters' displacements and then their "
                f"velocities, {len(self.linear)} numbers; use `jax.vmap` for many points."
            )
        slopes = self.coefficients @ x
        return jnp.concatenate([x, slopes @ x, 2 * slopes @ (self.linear @ x)])


class _Diagnosis(NamedTuple):
    resonant: Bool[Array, "slaves m m"]
    smooth: Bool[Array, ""]
    proportional: Bool[Array, ""]


@brief_kernel
def _expand(
    quadratic: Quadratic,
    smooth: bool | Bool[Array, ""],
    basis: ModalBasis,
    masters: Int[np.ndarray, " m"],
    slaves: Int[np.ndarray, " slaves"],
    drop_coupling: bool,
) -> tuple[SpectralSubmanifold, _Diagnosis]:
    """The manifold, with NaN on a failure. It has no labels yet, so that all share a program."""
    stiffness, damping = basis.modal_stiffness, basis.modal_damping
    proportional = drop_coupling or ~damping_coupling(detach(damping)).is_real
    if drop_coupling:
        # Coupling inside a repeated group is zero in value, but not in its derivative.
        damping = jnp.where(basis.groups[:, None] == basis.groups[None, :], damping, 0)
    linear = linear_part(*(matrix[masters][:, masters] for matrix in (stiffness, damping)))

    forms, leak = quadratic.forms(basis.shapes)
    # NaN shapes mark an earlier failure, which is not the force's.
    smooth = smooth & (jnp.isfinite(forms).all() | jnp.isnan(basis.shapes[:, masters]).any())
    coupled = above_noise(detach(forms), leak)[slaves]
    coefficients, resonant = forms[slaves], coupled
    if len(slaves):
        stiffness, damping = (matrix[slaves][:, slaves] for matrix in (stiffness, damping))
        singular = resonances(*detach((linear, stiffness.diagonal(), damping.diagonal())))
        coefficients = solve_invariance(linear, stiffness, damping, coefficients, singular)
        resonant = singular & coupled

    manifold = SpectralSubmanifold(
        masters=(),
        slaves=(),
        coefficients=nan_unless(smooth & ~resonant.any() & proportional, coefficients),
        linear=linear,
        coupled=coupled.any((1, 2)),
        slave_frequencies=basis.frequencies[slaves],
        converged=None if basis.converged is None else basis.converged[slaves],
    )
    return manifold, _Diagnosis(resonant, jnp.asarray(smooth), jnp.asarray(proportional))


def _report(diagnosis: _Diagnosis, manifold: SpectralSubmanifold, basis: ModalBasis) -> None:
    masters, slaves = manifold.masters, manifold.slaves
    resonant, smooth, proportional = map(concrete, diagnosis)
    if proportional is not None and not proportional:
        refuse_coupling(
            basis,
            "Pass `drop_damping_coupling=True` to keep only its diagonal here; projection and "
            "responses still use the whole matrix.",
        )
    if smooth is not None and not smooth:
        raise InputError(
            "The force has no second derivative at rest, so the SSM has no curvature. Select "
            "modes on a system without terms such as `v * abs(v)`, then project the real one."
        )
    if resonant is not None and resonant.any():
        found = [(slaves[k], masters[i], masters[j]) for k, i, j in np.argwhere(resonant) if i <= j]
        guilty = tuple(sorted({slave for slave, _, _ in found}))
        causes = "; ".join(f"slave {k} with masters {i} and {j}" for k, i, j in found[:5])
        remedy = f"Add {list(guilty)} to the masters."
        if basis.subspace.is_ritz(guilty[-1]):
            frequency = float(detach(manifold.slave_frequencies)[slaves.index(guilty[-1])])
            remedy = (
                f"Slave {guilty[-1]} is the Ritz vector at {frequency:.6g} rad per unit of time; "
                "`select_modes` adds it to the masters."
            )
        raise ResonanceError(
            f"There is a resonance, so this SSM does not exist: {causes} (mode indices, from 0). "
            + remedy,
            guilty,
        )


def expand(
    force: Force, basis: ModalBasis, masters: tuple[int, ...], drop_damping_coupling: bool
) -> SpectralSubmanifold:
    """`spectral_submanifold` for checked arguments. The basis's other modes are the slaves."""
    force.require_flat_at_rest("The SSM")
    columns, labels = np.array(basis.columns(masters), np.int32), basis.labels
    slaves = np.setdiff1d(np.arange(len(basis.frequencies), dtype=np.int32), columns)
    basis = guard_split_groups(basis, tuple(columns.tolist()))
    smooth = force.is_flat_at_rest
    if not force.is_smooth:
        smooth &= is_smooth_at_rest(*detach((force, basis.shapes)), columns)
    quadratic = quadratic_forces(force, basis.shapes, columns)
    unlabelled, drop = basis.labelled((), basis.converged), bool(drop_damping_coupling)
    manifold, diagnosis = _expand(quadratic, smooth, unlabelled, columns, slaves, drop)
    is_sparse = basis.converged is not None
    manifold = dataclasses.replace(
        manifold,
        masters=tuple(labels[column] for column in columns),
        slaves=tuple(labels[column] for column in slaves),
        coefficients=first_order(manifold.coefficients) if is_sparse else manifold.coefficients,
        first_ritz=len(basis.shapes) if is_sparse else None,
    )
    _report(diagnosis, manifold, basis)
    return manifold


def warn_if_truncated(system: System, basis: ModalBasis) -> None:
    if len(basis.frequencies) < system.size:
        warn(
            f"The basis holds {len(basis.frequencies)} of {system.size} modes, and the SSM often "
            "bends most along high ones. Leave out `count` to see every slave, or pass "
            "`sparse=True` to let Ritz vectors stand in for the rest."
        )


def spectral_submanifold(
    system: System,
    masters: IndicesLike,
    *,
    basis: ModalBasis | None = None,
    drop_damping_coupling: bool = False,
    sparse: bool | None = None,
) -> SpectralSubmanifold:
    """The SSM that is tangent at rest to the modes with the indices `masters`.

    Each slave's `W_k` solves the paper's equation (16), `(L^2 + c_k L + w_k^2) W_k = -R_k`, where
    `L(W) = A'W + WA` and `x' R_k x` is the quadratic force on it. That needs damping that is
    diagonal in the modes: `drop_damping_coupling=True` ignores the rest of a matrix that is not.

    Above 2000 DOFs, or with `sparse=True`, the slaves are the lowest modes (those of `basis`, if it
    is given) and Ritz vectors that stand in for all the others.

    Raises:
        ResonanceError: If the masters resonate with a slave that the force couples them to.

    >>> import ssmjax as sj
    >>> spectral_submanifold(sj.models.three_mass(), [0]).coefficients.shape
    (2, 2, 2)
    """
    require_system(system, "spectral_submanifold")
    sparse = use_sparse(system, sparse, basis)
    masters, basis = indices_and_basis(system, masters, "masters", basis, sparse)
    if sparse and basis.exact < system.size:
        basis = refined_basis(system, basis, masters)
    else:
        warn_if_truncated(system, basis)
    if system.nearly_proportional and not drop_damping_coupling:
        warn_of_dropped_coupling(basis, masters)
    return expand(system.force, basis, masters, drop_damping_coupling or system.nearly_proportional)
