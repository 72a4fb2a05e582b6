"""The first stage of Algorithm 1: the modes that carry the linear response."""

import numpy as np
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.forces import Force
from ssmjax.modal import MAX_LOWEST_MODES, ModalBasis, lowest_modes, with_responses
from ssmjax.numerics import brief_kernel, detach, on_device
from ssmjax.response import has_constant_part
from ssmjax.system import Forcing, System, require_forcing

# The part of the summed modal amplitudes that the chosen modes must exceed, as in the paper.
_COVERAGE = 0.9
# About how many Ritz vectors stand in for the linear response of a large system's higher modes.
_TAIL = 32


def _band(forcing: Forcing, natural: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    """A grid over the forcing's frequencies that includes every resonance inside it."""
    ends = np.asarray(forcing.frequency, float)
    if ends.ndim == 0:
        return ends[None]
    resonances = (natural[:, None] / harmonics[harmonics > 0]).ravel()
    inside = resonances[(ends.min() <= resonances) & (resonances <= ends.max())]
    return np.union1d(np.geomspace(ends.min(), ends.max(), 65), inside)


def _amplitudes(
    series: Float[np.ndarray, "terms modes"], basis: ModalBasis, forcing: Forcing
) -> Float[np.ndarray, "band modes"]:
    """Each mode's rms amplitude, at each frequency of the band."""
    # Scaled so that the mean square of a series is the sum of its squared magnitudes.
    load = np.concatenate([series[:1], (series[1::2] - 1j * series[2::2]) / np.sqrt(2)])
    # Rounding noise must not pass for a load on a mode that is at resonance.
    load[np.abs(load) < np.finfo(basis.shapes.dtype).eps ** 0.6 * np.abs(load).max()] = 0
    harmonics = np.flatnonzero(np.abs(load).max(axis=1))
    natural, damping = np.asarray(basis.frequencies, float), np.asarray(basis.modal_damping, float)
    own = np.diagonal(damping)
    coupled = np.abs(damping - np.diag(own)).max() > 1e-6 * np.abs(own).max()

    band = _band(forcing, natural, harmonics)
    power = np.zeros((len(band), len(natural)))
    for row, frequency in zip(power, band, strict=True):
        for harmonic in harmonics:
            rate = harmonic * frequency
            # The small loss keeps an undamped resonance finite, and leaves it dominant.
            elastic = natural**2 - rate**2 + 1e-14j * frequency**2
            if coupled:
                response = np.linalg.solve(np.diag(elastic) + 1j * rate * damping, load[harmonic])
            else:
                response = load[harmonic] / (elastic + 1j * rate * own)
            row += np.abs(response) ** 2
    return np.sqrt(power)


def _covering(
    shares: Float[np.ndarray, "band modes"], groups: np.ndarray, limit: int
) -> tuple[int, ...]:
    """Add the largest mode where the response is worst covered, until it is covered everywhere.

    Modes that share a frequency come together. Only the first group may exceed `limit`.
    """
    chosen = np.zeros(shares.shape[1], bool)
    while (covered := shares[:, chosen].sum(axis=1)).min() <= _COVERAGE:
        best = np.argmax(np.where(chosen, -1, shares[covered.argmin()]))
        larger = chosen | (groups == groups[best])
        if larger.sum() > limit and chosen.any():
            break
        chosen = larger
    return tuple(np.flatnonzero(chosen).tolist())


@brief_kernel
def _slopes(modulation: Force, rest: Float[Array, " m"]) -> Float[Array, " m"]:
    return modulation.linearized(rest, rest)[1][0].diagonal()


def _pumped(basis: ModalBasis, forcing: Forcing, modulation: Force) -> list[int]:
    """The modes that a modulation may excite from rest, nearest to twice their frequency first."""
    natural = np.asarray(basis.frequencies)
    own = np.abs(_slopes(modulation, on_device(0 * natural)))[: basis.exact]
    tuned, ends = 2 * natural[: basis.exact], np.ravel(np.asarray(forcing.frequency, float))
    detuning = np.abs(tuned / np.clip(tuned, ends.min(), ends.max()) - 1)
    detuning[own < 1e-9 * own.max()] = np.inf
    return [int(mode) for mode in np.argsort(detuning) if detuning[mode] <= detuning.min()]


def modes_in(system: System, basis: ModalBasis, forcing: Forcing, limit: int) -> tuple[int, ...]:
    """The columns of the basis that carry the linear response, and its motion about the mean."""
    require_forcing(forcing)
    series, groups = (
        forcing.series(system) @ np.asarray(basis.shapes),
        np.asarray(basis.groups),
    )
    if not series.any() and (pump := forcing.project(basis.shapes, system.load).modulation):
        pumped = _pumped(basis, forcing, detach(pump))[:limit]
        return tuple(np.flatnonzero(np.isin(groups, groups[pumped])).tolist())
    if not np.abs(series).max() > 0:
        raise InputError(
            "The forcing is zero, so it singles out no mode. Give it a shape that is not zero, "
            "or pass `initial=`."
        )
    amplitudes = _amplitudes(series, basis, forcing)
    if has_constant_part(series) and series[1:].any():
        series[0] = 0
        amplitudes = np.vstack([_amplitudes(series, basis, forcing), amplitudes])
    return _covering(amplitudes / amplitudes.sum(axis=1, keepdims=True), groups, limit)


def driven_most(
    system: System, basis: ModalBasis, forcing: Forcing | None, among: tuple[int, ...]
) -> int:
    """The one of these modes that swings furthest in the linear response, or else the lowest."""
    if forcing is not None:
        require_forcing(forcing)
        series = forcing.series(system) @ np.asarray(basis.shapes)
        series[0] = 0
        if series.any():
            return among[_amplitudes(series, basis, forcing).max(axis=0)[list(among)].argmax()]
        if pump := forcing.project(basis.shapes, system.load).modulation:
            among = tuple(k for k in _pumped(basis, forcing, detach(pump)) if k in among) or among
    return among[np.asarray(basis.frequencies)[list(among)].argmin()]


def linear_modes(
    system: System, known: ModalBasis, forcing: Forcing, limit: int, extend: bool, tail: int = _TAIL
) -> tuple[tuple[int, ...], ModalBasis]:
    """`modes_in` for a basis that may lack the higher modes, and one that holds those chosen.

    About `tail` Ritz vectors for the load stand in for the rest. Should one of them be chosen, more
    modes are computed if `extend` allows, so that every initial mode has its true index.
    """
    require_forcing(forcing)
    loads = forcing.series(system).T
    if forcing.waveform.coefficients.ndim == 1:  # Every harmonic then has the same shape.
        loads = loads[:, [np.abs(loads).max(axis=0).argmax()]]
    depth = max(3, tail // max(1, int(loads.any(axis=0).sum())))
    while True:
        whole = known.exact == system.size or not loads.any()
        extended = known if whole else with_responses(system, known, loads, depth)
        modes = modes_in(system, extended, forcing, limit)
        if modes[-1] < known.exact:
            return modes, known
        if not extend or known.exact >= MAX_LOWEST_MODES:
            raise InputError(
                f"The lowest {known.exact} modes do not carry the linear response: it needs one "
                f"near {np.asarray(extended.frequencies)[modes[-1]]:.4g} rad per unit of time. "
                "Pass `basis=modal_basis(system, count)` with more modes, or `initial=`."
            )
        known = lowest_modes(system, (), least=2 * known.exact)
