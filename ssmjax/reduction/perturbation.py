"""What the omitted directions would change about one reduced orbit, to first order.

The orbit leaves a residual force on them. One Newton step of the wider equations, by collocation,
gives their response and its effect back on the kept modes.
"""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jaxtyping import Float

from ssmjax.numerics import blas_threads_for
from ssmjax.reduction.checkpoints import Checkpoint
from ssmjax.reduction.surroundings import Surroundings
from ssmjax.response import fourier_grid

Field = Float[np.ndarray, "samples k"]

# A force with a kink has harmonics without end. They are cut where a factorisation grows dear.
_MOST_UNKNOWNS = 1200
# Up to this many unknowns, all the equations are factorised if this many sweeps do not solve them.
_MOST_FACTORISED, _FEW_SWEEPS = 4000, 40


class Linearised:
    """The forces on the surroundings along a checkpoint, and their slopes, at equal steps."""

    def __init__(self, space: Surroundings, checkpoint: Checkpoint):
        self.space, self.checkpoint = space, checkpoint
        wanted = checkpoint.harmonics(min(3 * (len(space.load) // 2) * checkpoint.cycles, 32))
        self.harmonics = min(wanted, max(32, _MOST_UNKNOWNS // (2 * space.kept)))
        self.samples = 2 * self.harmonics + 1
        self.q, self.v, self.a = checkpoint.motion(self.samples)
        self.force, self.slopes = space.force(self.q, self.v)
        self.load = checkpoint.forcing(space.load, space.power, self.samples)
        if space.modulation is not None:
            wave = checkpoint.forcing(space.waveform, space.power, self.samples)[:, None]
            pull, slopes = space.modulation(self.q, self.v)
            self.load += wave * pull
            self.slopes[:, 0] -= wave[..., None] * slopes[:, 0]


class Perturbation(Linearised):
    """The wider equations, linearised about a checkpoint.

    At a fold the swept parameter is free and the error is its relative shift. Elsewhere it is
    fixed, and the error is the relative change of the motion.
    """

    def __init__(self, space: Surroundings, checkpoint: Checkpoint):
        super().__init__(space, checkpoint)
        kept, v = space.kept, self.v
        _, rates, analysis = fourier_grid(self.harmonics, self.samples)
        self.derivative = checkpoint.rate * rates @ analysis
        inertia, friction = self.a @ space.mass[:, :kept].T, v @ space.damping[:, :kept].T
        self.internal = self.q @ space.stiffness[:, :kept].T + self.force
        self.residual = inertia + friction + self.internal - self.load
        # What else is left there is the solver's error, not the model's.
        self.residual[:, :kept] = v @ space.lost_damping.T

        # The derivative of the equations by the logarithm of the parameter that turns.
        self.by_parameter = 2 * inertia + friction - space.power * self.load
        if self.slopes.shape[1] == 2:
            self.by_parameter += np.einsum("sij,sj->si", self.slopes[:, 1, :, :kept], v)
        if checkpoint.fold == "amplitude":
            self.by_parameter = -self.load
        with blas_threads_for(self.q.size):
            self.factors = self._factorised(kept)
        self._invert_omitted()

    def apply(self, change: Field) -> Field:
        space, velocity = self.space, self.derivative @ change
        linear = self.derivative @ velocity @ space.mass.T + velocity @ space.damping.T
        parts = np.stack([change, velocity][: self.slopes.shape[1]], 1)
        return linear + change @ space.stiffness.T + (self.slopes @ parts[..., None]).sum(1)[..., 0]

    def _block(self, rows: slice, columns: slice) -> Float[np.ndarray, "samples k samples columns"]:
        """Some of the equations, by some of the unknowns."""
        space, local, times = self.space, self.slopes[..., rows, columns], np.arange(self.samples)
        damping = space.damping[None, rows, columns] + local[:, 1:].sum(axis=1)
        matrix = self.derivative[:, None, :, None] * damping[:, :, None, :]
        matrix += (self.derivative @ self.derivative)[:, None, :, None] * space.mass[
            rows, None, columns
        ]
        matrix[times, :, times] += space.stiffness[rows, columns] + local[:, 0]
        return matrix

    def _factorised(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The equations of this many directions, bordered by the parameter's."""
        size, kept, scale = self.samples * count, self.space.kept, self.checkpoint.rate**2
        bordered = np.zeros((size + 1, size + 1))
        bordered[:size, :size] = self._block(slice(count), slice(count)).reshape(size, size)
        bordered[:size, size] = self.by_parameter[:, :count].ravel() / self.checkpoint.rms
        if self.checkpoint.fold is None:
            bordered[size, size] = scale
        else:  # The change is kept normal to the branch, whose tangent is nearly a null vector.
            if count == kept:
                self._tangent = np.linalg.solve(bordered[:size, :size], bordered[:size, size])
            tangent = np.pad(self._tangent.reshape(-1, kept), ((0, 0), (0, count - kept)))
            bordered[size, :size] = scale * tangent.ravel() / np.linalg.norm(tangent)
        return scipy.linalg.lu_factor(bordered, overwrite_a=True, check_finite=False)

    def _solve_kept(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kept modes' change, and the parameter's, for each field of forces on them."""
        columns = np.pad(forces.reshape(-1, self.q.size), ((0, 0), (0, 1))).T
        solution = scipy.linalg.lu_solve(self.factors, columns).T
        return solution[:, :-1].reshape(forces.shape), solution[:, -1] / self.checkpoint.rms

    def _invert_omitted(self) -> None:
        """Their dynamic stiffness at each harmonic, with the force's mean over the orbit."""
        rest, space, mean = slice(self.space.kept, None), self.space, self.slopes.mean(axis=0)
        rates = 1j * self.checkpoint.rate * np.arange(self.harmonics + 1)[:, None, None]
        damping = space.damping + (mean[1] if len(mean) == 2 else 0)
        dynamic = (rates**2 * space.mass + rates * damping + space.stiffness + mean[0])[
            :, rest, rest
        ]
        self.dynamic = np.diagonal(dynamic, axis1=1, axis2=2)
        self.receptance = np.linalg.inv(dynamic)

    def _sweep(self, forces: Field) -> tuple[Field, float]:
        """An approximate solve: the omitted directions by themselves, and then the kept modes."""
        kept, change = self.space.kept, np.zeros_like(forces)
        spectrum = self.receptance @ np.fft.rfft(forces[:, kept:], axis=0)[..., None]
        change[:, kept:] = np.fft.irfft(spectrum[..., 0], self.samples, axis=0)
        change[:, :kept], shift = self._solve_kept((forces - self.apply(change))[:, :kept])
        return change, shift.item()

    @functools.cached_property
    def correction(self) -> tuple[Field, float]:
        """The change of the motion, and the relative shift of a fold. NaN if it is not found."""
        shape = self.residual.shape
        # Rows are scaled so that a residual's norm is that of its strain energy.
        own = np.diagonal(self.space.stiffness + self.checkpoint.rate**2 * self.space.mass)
        weights = 1 / np.sqrt(own)

        def operator(flat: np.ndarray) -> np.ndarray:
            change, shift = self._sweep(flat.reshape(shape) / weights)
            return ((self.apply(change) + shift * self.by_parameter) * weights).ravel()

        right = -(self.residual * weights).ravel()
        if not right.any():
            return np.zeros(shape), 0.0
        matrix = scipy.sparse.linalg.LinearOperator((right.size,) * 2, operator, dtype=float)
        # The sweeps take the omitted directions' stiffness as constant. Large rotations spoil that.
        is_small = right.size <= _MOST_FACTORISED
        steps = (
            {"restart": _FEW_SWEEPS, "maxiter": 1} if is_small else {"restart": 160, "maxiter": 1}
        )
        solution, failed = scipy.sparse.linalg.gmres(matrix, right, rtol=1e-4, **steps)
        if not failed:
            return self._sweep(solution.reshape(shape) / weights)
        if not is_small:
            return np.full(shape, np.nan), np.nan
        found = scipy.linalg.lu_solve(self._factorised(shape[1]), -np.append(self.residual, 0))
        return found[:-1].reshape(shape), found[-1] / self.checkpoint.rms

    def _measure(self, change: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
        """Vectors whose length is the relative error, for one change or for several."""
        if self.checkpoint.fold is not None:
            return np.asarray(shift)[..., None]
        weighted, sizes = (
            change @ self.space.mass_root,
            self.checkpoint.sizes(self.space.about_mean),
        )
        mean = weighted.mean(axis=-2, keepdims=True)
        relative = mean / sizes[0] + (weighted - mean) / sizes[1]
        return relative.reshape(*change.shape[:-2], self.residual.size) / self.samples**0.5

    @property
    def error(self) -> float:
        return float(np.nan_to_num(np.linalg.norm(self._measure(*self.correction)), nan=np.inf))

    @property
    def stress_error(self) -> float:
        """The root of the change's energy over the orbit's: for stress, a relative rms error."""
        change = self.correction[0]
        forces = change @ self.space.stiffness.T + (self.slopes[:, 0] @ change[..., None])[..., 0]
        own = np.sum(self.q * self.internal[:, : self.space.kept])
        return float(np.nan_to_num(np.sqrt(np.abs(np.sum(change * forces) / own)), nan=np.inf))

    def shares(self) -> Float[np.ndarray, "omitted error"]:
        """Each omitted direction's part of the error: its own motion, and its effect back."""
        kept, change = self.space.kept, self.correction[0]
        if np.isnan(change).any():  # The approximate solve still ranks them.
            change = self._sweep(-self.residual)[0]
        forces = np.einsum(
            "sitj,tj->jsi", self._block(slice(kept), slice(kept, None)), change[:, kept:]
        )
        parts = change[None] * np.eye(change.shape[1])[kept:, None, :]
        parts[:, :, :kept], shifts = self._solve_kept(-forces)
        return self._measure(parts, shifts)

    def errors_without(self) -> Float[np.ndarray, " m"]:
        """The error if each kept mode in turn were held at zero as well."""
        kept, (total, shift) = self.space.kept, self.correction
        errors = []
        for mode in range(kept):
            holding = np.eye(self.samples)[:, :, None] * np.eye(kept)[mode]
            responses, shifts = self._solve_kept(holding)
            forces = np.linalg.lstsq(responses[:, :, mode].T, -self.q[:, mode])[0]
            change = total.copy()
            change[:, :kept] -= np.tensordot(forces, responses, 1)
            errors.append(np.linalg.norm(self._measure(change, shift - forces @ shifts)))
        return np.array(errors)

    def resonances(self) -> Float[np.ndarray, "2 harmonics omitted"]:
        """Each omitted direction's detuning at each harmonic, and its relative peak if tuned."""
        force = np.abs(np.fft.rfft(self.residual[:, self.space.kept :], axis=0)) / self.samples
        mass = np.maximum(np.diagonal(self.space.mass)[self.space.kept :], np.finfo(float).tiny)
        friction = np.maximum(np.abs(self.dynamic.imag), 1e-6 * self.checkpoint.rate**2 * mass)
        size = self.checkpoint.sizes(self.space.about_mean)[1]
        return np.stack([self.dynamic.real, np.sqrt(2 * mass) * force / friction / size])
