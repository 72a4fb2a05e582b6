"""The paper's Algorithm 1: select the modes along which the SSM bends most."""

import dataclasses
import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.errors import InputError, ResonanceError, warn
from ssmjax.manifold import (
    Curvature,
    Following,
    curvature,
    expand,
    refined_basis,
    warn_if_truncated,
)
from ssmjax.modal import (
    ModalBasis,
    Subspace,
    basis_for,
    indices_and_basis,
    keep_vectors,
    lowest_modes,
    top_frequency,
    use_sparse,
)
from ssmjax.numerics import (
    IndicesLike,
    ScalarLike,
    concrete,
    detach,
    is_eager,
    on_device,
    real_scalar,
    require_positive,
    to_host,
    whole_number,
)
from ssmjax.selection.check import check_hardening
from ssmjax.selection.linear_stage import linear_modes, modes_in
from ssmjax.system import Forcing, System, require_system
from ssmjax.tables import Table, Tabulated

# The part of the curvature that may be left out. The paper recommends 0.05 to 0.15.
_TOLERANCE = 0.05


class Round(Tabulated, eqx.Module):
    """One pass over the slaves.

    Attributes:
        masters: The mode indices that the SSM was built on.
        curvature: Its curvature, or None if a resonance kept it from existing.
        added: The mode indices that came in, largest curvature first.
        reason: Why they came in, or why none did.
    """

    masters: tuple[int, ...] = eqx.field(static=True)
    curvature: Curvature | None
    added: tuple[int, ...] = eqx.field(static=True)
    reason: str = eqx.field(static=True)


class Selection(Tabulated, eqx.Module):
    """The outcome of `select_modes`. Print it for each round's modes.

    Attributes:
        modes: The selected mode indices, ascending. On the sparse path a number from `n` up, for
            `n` DOFs, is the label of a Ritz vector, whose mode number is not known.
        initial: Those that the first round started from.
        rounds: Each `Round`, in order.
        message: Why the selection ended.
        frequencies: Of all the modes that were considered, by index. A Ritz vector's is at its
            label less `n`.
        shapes: The vector of each of `modes`. A file of an older release may lack them.
        converged: On the sparse path, whether each of `modes` is an eigenmode.
        hardening_error: How far the selected modes' hardening is from the whole system's, as a
            part of it. None if the check was skipped.
        hardening_message: The outcome of that check, in words.
    """

    modes: tuple[int, ...] = eqx.field(static=True)
    initial: tuple[int, ...] = eqx.field(static=True)
    rounds: tuple[Round, ...]
    message: str = eqx.field(static=True)
    frequencies: Float[Array, " k"]
    shapes: Float[Array, "n m"] | None = None
    converged: Bool[Array, " m"] | None = None
    hardening_error: float | None = eqx.field(static=True, default=None)
    hardening_message: str | None = eqx.field(static=True, default=None)

    @property
    def _labelled(self) -> Subspace:
        return Subspace(self.modes, self.shapes)

    @property
    def subspace(self) -> Subspace:
        """Its Ritz vectors move with the SSM that called for them."""
        held = Subspace(self.modes, self.shapes, self.selected_frequencies)
        masters = self.rounds[-1].masters if self.rounds else self.initial
        modes = tuple(master for master in masters if not held.is_ritz(master))
        return dataclasses.replace(held, follow=Following(modes, 2))

    @property
    def selected_frequencies(self) -> Float[Array, " m"]:
        """The frequency of each of `modes`."""
        return on_device(
            to_host(self.frequencies)[np.array(list(map(self._labelled.place, self.modes)))]
        )

    def _tables(self) -> list[Table] | None:
        frequencies = concrete(self.frequencies)
        if frequencies is None or frequencies.ndim > 1:
            return None
        header = ["index", "number", "frequency"]

        def row(mode: int) -> list[str]:
            names = [str(mode), str(mode + 1)]
            if self.converged is not None and self._labelled.is_ritz(mode):
                names = ["-", "eigenmode" if self.converged[self.modes.index(mode)] else "Ritz"]
            return [*names, f"{frequencies[self._labelled.place(mode)]:.6g}"]

        title = "Initial modes (indices from 0, numbers from 1, frequencies in rad per unit time)"
        tables = [Table(title, header, list(map(row, self.initial)))]
        for count, step in enumerate(self.rounds, 1):
            title, rows = f"Round {count}: {step.reason}", list(map(row, step.added))
            if step.curvature is None:
                tables.append(Table(title, header, rows))
                continue
            values = np.asarray(step.curvature.directional)
            for cells, mode in zip(rows, step.added, strict=True):
                value = values[step.curvature.slaves.index(mode)]
                cells += [f"{value:.4g}", f"{abs(value) / np.abs(values).sum():.1%}"]
            tables.append(Table(title, [*header, "curvature", "share"], rows))
        indices = [mode for mode in self.modes if not self._labelled.is_ritz(mode)]
        summary = f"Selected indices {indices}, numbers {[mode + 1 for mode in indices]}"
        if extra := len(self.modes) - len(indices):
            summary += (
                f", and {extra} of unknown number: each is a converged eigenmode, or a Ritz vector "
                "that stands for several. `project(system, selection)` takes their shapes"
            )
        notes = f"{summary}.", self.message, self.hardening_message
        return [*tables, *map(Table, filter(None, notes))]


def _largest_first(
    curvatures: np.ndarray, slaves: np.ndarray, labels: np.ndarray, tolerance: float
) -> list[list[int]]:
    """The fewest groups of slaves that leave out at most `tolerance` of the curvature.

    `labels` names each slave's group.
    """
    # Within a group the split between modes is arbitrary, and only the signed sum is not.
    sizes = np.abs(np.bincount(labels, curvatures))
    order = np.argsort(-sizes, kind="stable")
    remaining = np.cumsum(sizes[order][::-1])[::-1]
    return [
        slaves[labels == label].tolist() for label in order[remaining > tolerance * sizes.sum()]
    ]


def _round(
    system: System,
    basis: ModalBasis,
    masters: tuple[int, ...],
    room: int,
    tolerance: float,
    time_scale: ScalarLike,
    drop_damping_coupling: bool,
) -> Round:
    columns = basis.columns(masters)
    slaves, groups = np.delete(basis.labels, columns), np.delete(np.asarray(basis.groups), columns)
    try:
        drop = drop_damping_coupling or system.nearly_proportional
        manifold = expand(system.force, basis, masters, drop)
    except ResonanceError as error:
        found, reason = None, "these modes are in resonance with the masters"
        labels = np.unique(groups[np.isin(slaves, error.slaves)])
        wanted = [slaves[groups == label].tolist() for label in labels]
    else:
        found = curvature(manifold, "closed_form", time_scale)
        curvatures = np.where(manifold.coupled, found.directional, 0)
        wanted = _largest_first(curvatures, slaves, groups, tolerance)
        reason = f"these modes hold all but {100 * tolerance:g}% of the curvature"
        if not wanted:
            reason = (
                "every curvature is zero or rounding noise, as the masters have no quadratic "
                "coupling to any slave; cubic coupling is not seen here, but `reduce` sees it"
            )
    added: list[int] = []
    for place, group in enumerate(wanted):
        if len(added) + len(group) > room:
            left = [mode for rest in wanted[place:] for mode in rest]
            cause = "a resonance" if found is None else "the curvature"
            more = (
                f"indices {left}" if not basis.subspace.is_ritz(max(left)) else f"{len(left)} more"
            )
            reason = f"{cause} also calls for {more}, but max_modes leaves no room"
            if found is None:
                warn(f"In `select_modes`, {reason}. Raise max_modes.")
            break
        added += group
    return Round(masters, found, tuple(added), reason)


def _initial_modes(
    system: System,
    basis: ModalBasis | None,
    forcing: Forcing | None,
    initial: IndicesLike | None,
    cap: int,
    sparse: bool,
) -> tuple[tuple[int, ...], ModalBasis]:
    """The first masters, and a basis that holds them."""
    limit = math.ceil(2 * cap / 3)
    if initial is not None:
        modes, basis = indices_and_basis(system, initial, "initial", basis, sparse)
    elif forcing is not None and sparse:
        given = basis is not None
        basis = (
            basis_for(system, basis)
            if given
            else lowest_modes(system, (), 1.5 * top_frequency(forcing))
        )
        modes, basis = linear_modes(system, basis, forcing, limit, extend=not given)
    elif forcing is not None:
        basis = basis_for(system, basis)
        modes = modes_in(system, basis, forcing, limit)
    else:
        raise InputError(
            "`select_modes` needs somewhere to start. Pass a forcing, or `initial=` mode indices."
        )
    modes = tuple(sorted(modes))
    if len(modes) > cap:
        raise InputError(
            f"max_modes is {cap}, but the initial modes are {list(modes)}. Raise it, or pass "
            "fewer `initial` modes."
        )
    return modes, basis


def grown(
    system: System,
    basis: ModalBasis,
    start: tuple[int, ...],
    cap: int,
    sparse: bool,
    time_scale: ScalarLike,
    drop_damping_coupling: bool,
    tolerance: float = _TOLERANCE,
    repeat: bool = False,
) -> tuple[Selection, ModalBasis]:
    """The rounds of `select_modes` without its checks, and a basis that holds what they chose."""
    count = system.size if sparse else len(basis.frequencies)

    modes, frequencies = start, np.asarray(basis.frequencies)
    rounds: list[Round] = []
    while len(modes) < min(cap, count):
        if sparse:
            # Each round makes its own Ritz vectors, and the chosen ones keep their labels.
            known = keep_vectors(basis, modes)
            basis = refined_basis(system, known, modes, tolerance, time_scale, len(frequencies))
            frequencies = np.append(
                frequencies, np.asarray(basis.frequencies)[len(known.frequencies) :]
            )
        step = _round(
            system, basis, modes, cap - len(modes), tolerance, time_scale, drop_damping_coupling
        )
        rounds.append(step)
        modes = tuple(sorted(modes + step.added))
        if not step.added:
            message = f"The last round added nothing: {step.reason}."
            break
        # A round that only mended a resonance has not looked at the curvature yet.
        if not repeat and step.curvature is not None:
            message = "Stopped after one round of curvature."
            break
    else:
        message = "Every mode is selected." if len(modes) == count else "Reached max_modes."
    columns = np.array(basis.columns(modes))
    arrays = [frequencies, np.asarray(basis.shapes)[:, columns]]
    if sparse:
        converged = np.ones(len(basis.labels), bool) if basis.converged is None else basis.converged
        arrays.append(np.asarray(converged)[columns])
    return Selection(modes, start, tuple(rounds), message, *jax.device_put(arrays)), basis


def select_modes(
    system: System,
    forcing: Forcing | None = None,
    *,
    initial: IndicesLike | None = None,
    tolerance: float = _TOLERANCE,
    max_modes: int | None = None,
    repeat: bool = False,
    basis: ModalBasis | None = None,
    time_scale: ScalarLike = 1.0,
    drop_damping_coupling: bool = False,
    sparse: bool | None = None,
) -> Selection:
    """Algorithm 1 of Buza, Jain and Haller.

    Start from the modes that carry over 90% of the linear response at every frequency of the
    forcing, or from `initial`. Then add the fewest slaves that hold all but `tolerance` of the
    summed absolute curvatures. Modes that share a frequency are added together.

    The curvature bounds no error, so the result is then checked. For the initial mode that is
    driven most, or with no forcing the lowest, the cubic coefficient of the normal form on the
    selected modes is compared with the whole system's. A difference above 25% is warned of.

    Args:
        max_modes: The most modes in all. The linear stage takes at most two thirds of them.
        repeat: Do further rounds on the grown set, until `max_modes` or no curvature is left.
        time_scale: As for `curvature`.
        drop_damping_coupling: As for `spectral_submanifold`.
        sparse: Whether Ritz vectors stand in for all but the lowest modes. The default is that
            they do above 2000 DOFs. Pass the result to `project` whole, as it holds them.

    >>> import ssmjax as sj
    >>> select_modes(sj.models.three_mass(), initial=[0], max_modes=2).modes
    (0, 2)
    """
    require_system(system, "select_modes")
    if not is_eager((system, forcing, basis)):
        raise InputError(
            "`select_modes` decides array shapes, so it cannot run under `jit` or `vmap`. Select "
            "once outside, and pass the fixed modes to `project` inside."
        )
    system, forcing, basis, time_scale = detach((system, forcing, basis, time_scale))
    tolerance = float(real_scalar(tolerance, "tolerance"))
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance is {tolerance:g}. Pass a fraction below 1, such as 0.05.")
    require_positive(time_scale := real_scalar(time_scale, "time_scale"), "time_scale")
    sparse = use_sparse(system, sparse, basis)
    cap = 2 * system.size if max_modes is None else whole_number(max_modes, "max_modes")
    start, basis = _initial_modes(system, basis, forcing, initial, cap, sparse)
    if not sparse:
        warn_if_truncated(system, basis)
    selection, last = grown(
        system, basis, start, cap, sparse, time_scale, drop_damping_coupling, tolerance, repeat
    )
    check = check_hardening(system, forcing, basis, start, last, selection.modes)
    return dataclasses.replace(selection, **check._asdict())
