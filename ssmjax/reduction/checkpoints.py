"""The orbits of a reduced response at which its error is estimated."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssmjax.response import Branch, Orbit, Samples, fourier_grid

_HARMONICS = (8, 12, 16, 24, 32, 48, 64, 96)


class Checkpoint(NamedTuple):
    amplitude: float
    frequency: float
    cycles: int
    series: Float[np.ndarray, "terms m"]
    stable: bool
    marginal: bool = True  # Whether it may be near a bifurcation.
    fold: str | None = None  # At a fold, the coordinate that turns there.
    place: int | None = None  # On its branch.

    @property
    def rate(self) -> float:
        return self.frequency / self.cycles

    @property
    def rms(self) -> float:
        return float(np.sqrt((np.sum(self.series**2) + np.sum(self.series[0] ** 2)) / 2))

    def sizes(self, about_mean: bool) -> tuple[float, float]:
        """What errors of the mean, and of the motion about it, are relative to."""
        swing = float(np.sqrt(np.sum(self.series[1:] ** 2) / 2))
        return self.rms, swing if about_mean and swing > 1e-9 * self.rms else self.rms

    def strength(self, power: float) -> float:
        return self.amplitude * self.frequency**power

    def forcing(self, series: np.ndarray, power: float, count: int) -> np.ndarray:
        """A series in the forcing's phase, at this strength and at equally spaced times."""
        values = np.tensordot(fourier_grid(len(series) // 2, count)[0], series, 1)
        return self.strength(power) * values[np.arange(count) * self.cycles % count]

    def harmonics(self, least: int = 0) -> int:
        """Enough for the orbit, and for the force that it exerts on other modes."""
        tail = np.cumsum(np.sum(self.series**2, axis=1)[::-1])[::-1]
        needed = max(least, 0.75 * np.sum(tail > 1e-8 * max(tail[1], 1e-8 * tail[0])))
        return next((count for count in _HARMONICS if count >= needed), _HARMONICS[-1])

    def motion(self, count: int) -> Float[np.ndarray, "3 count m"]:
        """Displacement, velocity and acceleration, at equally spaced times."""
        values, rates, _ = fourier_grid(len(self.series) // 2, count)
        orders = ((np.arange(len(self.series)) + 1) // 2)[:, None] * self.rate
        second = values @ (-(orders**2) * self.series)
        return np.stack([values @ self.series, self.rate * rates @ self.series, second])


def of_orbit(orbit: Orbit) -> Checkpoint:
    series, place = np.asarray(orbit.coefficients, float), (orbit.amplitude, orbit.frequency)
    return Checkpoint(float(place[0]), float(place[1]), orbit.cycles, series, bool(orbit.stable))


class Curve(NamedTuple):
    """Checkpoints, and the branch whose whole length they stand for, if they do."""

    checkpoints: list[Checkpoint]
    branch: Branch | None = None
    only_stable: bool = False


def of_branch(branch: Branch, points: Samples) -> Curve:
    """Every orbit but the bifurcations other than folds, where the error is singular."""
    found = []
    for place, kind in enumerate(points.kinds):
        near = slice(max(0, place - 2), place + 3)
        checkpoint = Checkpoint(
            amplitude=float(points.amplitude[place]),
            frequency=float(points.frequency[place]),
            cycles=points.cycles,
            series=np.asarray(points.series[place], float),
            stable=not kind and points.unstable[place] == 0,
            marginal=any(points.kinds[near]) or len(set(points.unstable[near])) > 1,
            fold=branch.swept if kind == "fold" else None,
            place=place,
        )
        found += [checkpoint] * (kind in ("", "fold"))
    return Curve(found, branch)
