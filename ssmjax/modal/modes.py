"""Solving for a system's modes, on the dense or the sparse path."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.forces import Damping, ModalDamping, Rayleigh, faults_at_rest
from ssmjax.modal.basis import ModalBasis, belongs_to, make_basis, take_columns, with_massless
from ssmjax.numerics import (
    DENSE_LIMIT,
    FLOAT64_REMEDY,
    Eigenpairs,
    Matrix,
    Spectrum,
    aligned,
    asymmetry_limit,
    classify,
    concrete,
    dense,
    detach,
    eigen,
    fix_signs,
    host_or_kernel,
    is_traced,
    kernel,
    lowest,
    moments,
    multiply,
    namespace,
    nan_unless,
    report,
    require_memory,
    too_ill_conditioned,
    whole_number,
)
from ssmjax.system import System, require_system


@host_or_kernel
def _dense_eigenpairs(mass: Matrix, stiffness: Matrix) -> tuple[Eigenpairs, Float[Array, "n n"]]:
    mass, stiffness = dense(mass), dense(stiffness)
    xp, found = namespace(mass, stiffness), eigen.dense_eigenpairs(mass, stiffness)
    for matrix in (mass, stiffness):  # `System` cannot check traced values.
        scale = xp.sqrt(xp.abs(matrix.diagonal()))
        symmetric = xp.abs(matrix - matrix.T) <= asymmetry_limit(matrix) * xp.outer(scale, scale)
        found = found._replace(eigenvalues=xp.where(symmetric.all(), found.eigenvalues, np.nan))
    return found, moments(found, mass.diagonal(), stiffness.diagonal())


@host_or_kernel
def _oriented(found: Eigenpairs, moments: Array, damping: Damping, digits: int | None) -> Spectrum:
    spectrum = aligned(classify(found, digits), moments)
    if not isinstance(damping, Rayleigh | ModalDamping):
        spectrum = aligned(spectrum, spectrum.shapes.T @ multiply(damping, spectrum.shapes))
    return spectrum._replace(shapes=fix_signs(spectrum.shapes))


@kernel
def _differentiable(
    mass: Matrix, stiffness: Matrix, spectrum: Spectrum, count: int, lanczos: bool
) -> tuple[Float[Array, "n k"], Float[Array, "k k"]]:
    if lanczos:
        return lowest.sparse_diagonalisation(mass, stiffness, spectrum, count)
    return eigen.diagonalisation(dense(mass), dense(stiffness), spectrum)


@host_or_kernel
def _finished(
    damping: Damping, spectrum: Spectrum, moving: Any, count: int, massless: Array, faults: Any
) -> ModalBasis:
    """The first modes, or NaN where a check fails that could not be made on traced values."""
    xp, values = namespace(damping, spectrum, moving, faults), spectrum.eigenvalues
    shapes, modal = moving or (spectrum.shapes, xp.diag(values))
    valid = xp.all(values >= 0) & ~too_ill_conditioned(values, massless) & ~faults.any()
    mark = xp.where(valid, 1, np.nan).astype(values.dtype)  # A product marks derivatives too.
    shapes, modal = mark * shapes[:, :count], mark * modal[:count, :count]
    basis = make_basis(damping, shapes, modal, spectrum.groups[:count])
    return dataclasses.replace(basis, massless=massless[:count])


def use_sparse(system: System, sparse: Any, basis: Any = None) -> bool:
    """Whether a call takes the sparse path. A basis of every mode leaves it nothing to do."""
    if sparse is not None and not isinstance(sparse, bool | np.bool_):
        raise InputError(f"sparse is {sparse!r}. Pass True, False, or None to choose by size.")
    if isinstance(basis, ModalBasis) and (basis.whole or basis).exact == system.size:
        return False
    chosen = system.size > DENSE_LIMIT if sparse is None else bool(sparse)
    if chosen and system.mass.dtype != jnp.float64:
        raise InputError(
            f"The sparse path needs float64: float32 loses the low modes. {FLOAT64_REMEDY}"
        )
    return chosen


def solve_modes(system: System, count: int, sparse: Any) -> ModalBasis:
    """The lowest `count` modes, with any massless motions among them."""
    # Lanczos needs room for about three vectors a mode, and by then it saves nothing.
    few = 4 * (count + lowest.SPARE_MODES) + 32 <= system.size
    lanczos = use_sparse(system, sparse if few or sparse is not None else False) and few
    require_memory(system.mass, count if lanczos else None)
    matrices, fixed = (system.mass, system.stiffness), detach(system)
    known = fixed.mass, fixed.stiffness
    found, where = lowest.sparse_eigenpairs(*known, count) if lanczos else _dense_eigenpairs(*known)
    spectrum = _oriented(found, where, fixed.damping, system.digits)
    report(found, spectrum, count, system.digits)
    moving = _differentiable(*matrices, spectrum, count, lanczos) if is_traced(matrices) else None
    faults = faults_at_rest(fixed.force, *known)
    return _finished(system.damping, spectrum, moving, count, found.massless, faults)


def modal_basis(
    system: System, count: int | None = None, *, sparse: bool | None = None
) -> ModalBasis:
    """Solve `K u = w^2 M u` for the lowest `count` modes, or for all of them.

    A singular mass has fewer modes than DOFs, and no more than those are returned. Under `jit` and
    `vmap` their number is not known, so the rest are there too, with an infinite frequency.

    Args:
        sparse: Whether to find just those modes, with a sparse factorisation on the host. The
            default is to do so above 2000 DOFs. A quarter of all the modes or more is always
            solved for densely.

    >>> import ssmjax as sj
    >>> modal_basis(sj.models.three_mass()).frequencies.round(3).tolist()
    [2.0, 3.0, 5.0]
    """
    require_system(system, "modal_basis")
    count = system.size if count is None else whole_number(count, "count")
    if count > system.size:
        raise InputError(f"count is {count}, but there are only {system.size} modes. Lower it.")
    basis = solve_modes(system, count, sparse)
    massless: Any = basis.massless
    if concrete(massless) is None:
        frequencies = jnp.where(massless, basis.frequencies + jnp.inf, basis.frequencies)
        return dataclasses.replace(basis, frequencies=frequencies)
    finite = np.flatnonzero(~np.asarray(concrete(massless)))
    if len(finite) == count:
        return basis
    return dataclasses.replace(take_columns(basis, finite), whole=basis)


def basis_for(system: System, basis: Any) -> ModalBasis:
    """The `basis=` argument once it is checked against the system, or else a new basis.

    Either holds the massless motions too, as its last columns.
    """
    if basis is None:
        return solve_modes(system, system.size, None)
    if isinstance(basis, ModalBasis) and len(basis.shapes) == system.size:
        basis = with_massless(basis)
        belongs = belongs_to(*detach((system.mass, system.stiffness, system.damping, basis)))
        if concrete(belongs) is None:
            return eqx.tree_at(lambda b: b.shapes, basis, nan_unless(belongs, basis.shapes))
        if concrete(belongs):
            return basis
    raise InputError(
        "The basis does not belong to this system. Pass `basis=modal_basis(system)` for the same "
        "system, or leave it out."
    )
