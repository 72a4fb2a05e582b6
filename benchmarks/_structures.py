"""Seeded structures for `reduce`, and a reduced response's true error against the whole model's."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

import ssmjax as sj

FOLD_ZONE = 0.01


def _first_frequency(system):
    return float(sj.modal_basis(system).frequencies[0])


def _force_for(system, shape, deflection, ratio):
    """The amplitude at which the first mode's linear resonance has about this deflection."""
    basis = sj.modal_basis(system)
    mode = np.asarray(basis.shapes[:, 0])
    size = np.abs(mode[np.asarray(shape) != 0]).max()
    return deflection / size * 2 * ratio * float(basis.frequencies[0]) ** 2 / abs(mode @ shape)


def beam(random, dashpot=False):
    """Rise, thickness, supports, damping and load are all drawn."""
    thickness = random.uniform(4e-3, 8e-3)
    rise = thickness * random.choice([0, 1, 1, 1]) * random.uniform(0.2, 1.1)
    supports, ratio = str(random.choice(["pinned", "clamped"])), random.uniform(0.03, 0.12)
    profile = thickness * (1 + random.choice([0, 0.15]) * np.linspace(-1, 1, 10))
    plain = sj.models.beam(profile, rise, supports=supports)
    first, shape = _first_frequency(plain), np.array(plain.load)
    vertical = np.flatnonzero(shape)
    if random.random() < 0.4:
        shape[np.delete(vertical, random.integers(2, 6))] = 0
    damping = sj.Rayleigh(stiffness=2 * ratio / first)
    if dashpot:
        damping = ratio / first * np.array(plain.stiffness)
        damping[vertical[2], vertical[2]] += ratio * first * 2700 * 0.1 * thickness
    system = sj.System(plain.mass, plain.stiffness, damping, plain.force, shape)
    amplitude = _force_for(system, shape, thickness * random.uniform(0.4, 0.9), ratio)
    return system, sj.Forcing(amplitude, (0.6 * first, 1.5 * first))


def _springs(random, size):
    stretch = np.eye(size + 1, size) - np.eye(size + 1, size, -1)
    return stretch, stretch.T @ (random.uniform(0.7, 1.4, (size + 1, 1)) * stretch)


def chain(random, dashpot=False, size=12):
    """Masses between two walls, on springs whose only nonlinearity is cubic."""
    (stretch, stiffness), cubic = _springs(random, size), random.uniform(0.5, 2, size + 1)
    mass, ratio = np.diag(random.uniform(0.8, 1.3, size)), random.uniform(0.02, 0.05)
    first, shape = _first_frequency(sj.System(mass, stiffness)), np.eye(size)[random.integers(3, 9)]
    damping = 2 * ratio / first * stiffness + dashpot * np.diag(0.05 * np.eye(size)[2])

    def force(q, v):
        return (cubic * (jnp.asarray(stretch) @ q) ** 3) @ stretch

    system = sj.System(mass, stiffness, damping, force, shape)
    amplitude = _force_for(system, shape, random.uniform(1.2, 2.5), ratio)
    return system, sj.Forcing(amplitude, (0.7 * first, 1.6 * first))


def one_to_two(random, size=12):
    """The fourth mode lies at twice the first, and a weak quadratic potential couples them all."""
    frequencies = np.array([1, 1.55, 1.75, 2 + random.uniform(-0.01, 0.01), *np.arange(8) + 3.3])
    coupling = random.normal(size=size) * 0.3

    def force(q, v):
        return (coupling * q[0] ** 2).at[0].add(2 * q[0] * (q @ coupling)) + q**3

    damping = sj.ModalDamping(random.uniform(0.01, 0.02))
    system = sj.System(np.eye(size), np.diag(frequencies**2), damping, force, np.eye(size)[0])
    return system, sj.Forcing(random.uniform(0.003, 0.006), (0.8, 1.2))


def bar(size, elements, fixed, damping):
    """Steel, in a row of 20-node bricks."""
    mesh = sj.models.box(size, (elements, 1, 1))
    return sj.models.solid(mesh, 2.1e11, 0.3, 7800, fixed=fixed, damping=damping)


def _resonating(build, deflection, ratio, reach):
    """Damping in proportion to the mass, and a force that bends the first loaded mode this far."""
    plain = build(None)
    basis = sj.modal_basis(plain, 4)
    loads = np.abs(np.asarray(plain.load) @ np.asarray(basis.shapes))
    mode = np.flatnonzero(loads > 0.3 * loads.max())[0]
    first, shape = float(basis.frequencies[mode]), np.asarray(basis.shapes)[:, mode]
    size = np.abs(np.asarray(plain.force.mesh.displacements(shape))).max()
    amplitude = deflection / size * 2 * ratio * first**2 / loads[mode]
    forcing = sj.Forcing(amplitude, (first * reach[0], first * reach[1]))
    return build(sj.Rayleigh(mass=2 * ratio * first)), forcing


def solid(random, fixed, square=False):
    """A clamped bar moves by about a thickness, and a cantilever by about a tenth of its length."""
    thickness, ratio = random.uniform(3e-3, 5e-3), random.uniform(0.01, 0.02)
    size = 0.3, thickness if square else 0.02, thickness
    deflection = random.uniform(0.7, 1.2) * (thickness if len(fixed) == 2 else 0.03)
    reach = (0.9, 1.35) if len(fixed) == 2 else (0.93, 1.07)
    return _resonating(lambda damping: bar(size, 8, fixed, damping), deflection, ratio, reach)


def curved_panel(random):
    rise, ratio = random.uniform(0.002, 0.01), random.uniform(0.02, 0.05)

    def build(damping):
        panel = sj.models.panel(1.3, 1.0, 0.01, rise, elements=(4, 4))
        return sj.System(panel.mass, panel.stiffness, damping, panel.force, panel.load)

    return _resonating(build, 0.01 * random.uniform(0.4, 0.7), ratio, (0.75, 1.25))


KINDS = (
    [("beam", beam)] * 16
    + [("beam, dashpot", lambda random: beam(random, dashpot=True))] * 4
    + [("cubic chain", chain)] * 5
    + [("chain, dashpot", lambda random: chain(random, dashpot=True))] * 3
    + [("1:2 resonance", one_to_two)] * 4
    + [("solid cantilever", lambda random: solid(random, ["x0"]))] * 2
    + [("solid, clamped", lambda random: solid(random, ["x0", "x1"]))] * 2
    + [("solid, square", lambda random: solid(random, ["x0", "x1"], square=True))]
    + [("curved panel", curved_panel)] * 2
)


def structure(seed):
    return KINDS[seed][1](np.random.default_rng(seed))


_linearised = jax.jit(
    jax.vmap(lambda force, q: (force(q, q), jax.jacfwd(lambda x: force(x, x))(q)), (None, 0))
)


def _solve_in_band(matrix, right, order):
    """Collocation fills the band of a slender structure, where a sparse solver is slower."""
    entries = matrix.tocsr()[order][:, order].tocoo()
    width = np.abs(entries.row - entries.col).max()
    band, solution = np.zeros((2 * width + 1, len(right))), np.empty_like(right)
    band[width + entries.row - entries.col, entries.col] = entries.data
    solution[order] = scipy.linalg.solve_banded((width, width), band, right[order])
    return solution


def beside_whole(system, orbit, forcing, samples=21):
    """The orbit's error against the whole system's, which Newton's method finds from it.

    This is collocation on the system's own DOFs, for Rayleigh damping and a force of `q` alone.
    """
    times = np.arange(samples) / samples * float(orbit.period)
    rates = 2j * np.pi * np.fft.fftfreq(samples, times[1])
    derivative = np.fft.ifft(rates[:, None] * np.fft.fft(np.eye(samples), axis=0), axis=0).real
    mass, stiffness = (
        scipy.sparse.csr_array(np.asarray(x)) for x in (system.mass, system.stiffness)
    )
    inertia = derivative @ derivative + float(system.damping.mass) * derivative
    elastic = np.eye(samples) + float(system.damping.stiffness) * derivative
    linear = scipy.sparse.kron(inertia, mass) + scipy.sparse.kron(elastic, stiffness)
    wave = float(forcing.amplitude) * np.cos(float(orbit.frequency) * times)
    q = start = np.asarray(orbit.displacement(times))
    dofs = reverse_cuthill_mckee(abs(mass) + abs(stiffness), symmetric_mode=True)
    order = (dofs[:, None] + system.size * np.arange(samples)).ravel()
    for _ in range(12):
        force, slopes = map(np.asarray, _linearised(system.force, q))
        residual = linear @ q.ravel() + (force - np.outer(wave, system.load)).ravel()
        matrix = linear + scipy.sparse.block_diag(list(map(scipy.sparse.csr_array, slopes)))
        step = _solve_in_band(matrix, residual, order).reshape(q.shape)
        q = q - step
        if not np.abs(q - start).max() < 3 * np.abs(start).max():
            break
        if np.abs(step).max() < 0.01 * np.abs(q - start).max() + 1e-6 * np.abs(q).max():
            return float(np.sqrt(np.sum((q - start) @ mass * (q - start)) / np.sum(q @ mass * q)))
    return np.inf


class LocalTruth:
    """For a system too large to follow whole: its orbits beside a few of the model's own."""

    def __init__(self, system, forcing):
        self.system, self.forcing = system, forcing

    def error(self, model):
        """Past 0.3 it looks no further, so that is a lower bound."""
        branch = _curve(model, self.forcing)
        if not branch.complete:
            return np.inf
        folds = np.array([float(fold.frequency) for fold in branch.folds])
        edges = np.outer(folds, [1 - 1.001 * FOLD_ZONE, 1 + 1.001 * FOLD_ZONE]).ravel()
        values = np.append(np.quantile(np.asarray(branch.frequency), [0.2, 0.4, 0.6]), edges)
        far = np.all(np.abs(values[:, None] / folds[None, :] - 1) >= FOLD_ZONE, axis=1)
        orbits = [
            max(branch.orbits_at(value), key=lambda o: o.rms, default=None) for value in values[far]
        ]
        worst = 0.0
        for orbit in orbits:
            if orbit is not None and worst < 0.3:
                worst = max(worst, beside_whole(self.system, orbit, self.forcing))
        return worst


def _curve(model, forcing):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.AccuracyWarning)
        return sj.forced_response(model, forcing, max_points=1000, progress=False)


class Truth:
    """The whole model's curve, sampled away from its folds."""

    def __init__(self, system, forcing):
        self.forcing = forcing
        # A damping matrix makes the exponentials dense, which slows shooting on a whole beam.
        coupled = system.size > 20 and not isinstance(system.damping, sj.Rayleigh)
        method = sj.HarmonicBalance() if coupled else sj.Shooting()
        branch = sj.forced_response(system, forcing, method, progress=False)
        self.folds = np.array([float(fold.frequency) for fold in branch.folds])
        edges = np.outer(self.folds, [1 - 1.001 * FOLD_ZONE, 1 + 1.001 * FOLD_ZONE]).ravel()
        values = np.union1d(np.asarray(branch.frequency)[::2], edges)
        far = np.all(np.abs(values[:, None] / self.folds[None, :] - 1) >= FOLD_ZONE, axis=1)
        self.orbits = {value: branch.orbits_at(value) for value in values[far]}

    def error(self, model):
        """Infinite if the model's curve is incomplete."""
        branch = _curve(model, self.forcing)
        if not branch.complete:
            return np.inf
        errors = [0.0]
        for value, references in self.orbits.items():
            orbits = branch.orbits_at(value)
            if references:
                table = np.array([[sj.relative_error(a, b) for a in orbits] for b in references])
                errors += [table.min(axis=0).max(), table.min(axis=1).max()]
        folds = np.array([float(fold.frequency) for fold in branch.folds])
        if len(folds) and len(self.folds):
            errors.append(np.abs(folds[:, None] / self.folds[None, :] - 1).min(axis=0).max())
        return float(np.max(errors))
