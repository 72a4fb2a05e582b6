"""The coefficients of a cubic force along given shapes, from its values alone.

Each evaluation gives the whole force vector, so one is needed for each monomial: two for each
shape, three for each pair and one for each triple. The quadratic part alone is the even part, and
needs two for each shape and two for each pair.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ssmjax.errors import warn
from ssmjax.forces.sampling import EPSILON, Columns, Sampler, Vector

Monomial = tuple[int, ...]


def _parts(plus: Vector, minus: Vector) -> tuple[Vector, Vector]:
    """The even and the odd part."""
    return (plus + minus) / 2, (plus - minus) / 2


def _terms(sample: Sampler, steps: np.ndarray, cubic: bool) -> Iterator[tuple[Monomial, Vector]]:
    """The force that goes with each monomial in `y`, where `q = y @ steps`."""
    count = len(steps)
    even, odd = zip(*(_parts(sample(step), sample(-step)) for step in steps), strict=True)
    for i in range(count):
        yield (i, i), even[i]
        if cubic:
            yield (i, i, i), odd[i]
    coupling = {}
    for i, j in itertools.combinations(range(count), 2):
        both = _parts(sample(steps[i] + steps[j]), sample(-steps[i] - steps[j]))
        mixed = both[0] - even[i] - even[j]
        yield (i, j), mixed
        if cubic:
            total = both[1] - odd[i] - odd[j]
            difference = sample(steps[i] - steps[j]) - (even[i] + even[j] - mixed + odd[i] - odd[j])
            yield (i, i, j), (total - difference) / 2
            yield (i, j, j), (total + difference) / 2
            coupling[i, j] = mixed + total
    for i, j, k in itertools.combinations(range(count), 3) if cubic else ():
        known = coupling[i, j] + coupling[i, k] + coupling[j, k]
        known += sum(even[s] + odd[s] for s in (i, j, k))
        yield (i, j, k), sample(steps[i] + steps[j] + steps[k]) - known


def _check(sample: Sampler, q: Vector, fitted: np.ndarray, tolerance: float) -> Vector:
    """Compare the fit's even and odd parts with the force at `q` and `-q`. Returns their noise."""
    found = _parts(sample(q, fresh=True), sample(-q, fresh=True))
    # With no cubic terms to predict from, the odd part must scale as a cube.
    odd = fitted[1] if len(fitted) > 1 else 8 * (sample(q / 2, fresh=True) - found[0] / 4)
    floor = 1000 * sample.norm(sample.rounding(q) + EPSILON * (np.abs(found[0]) + np.abs(found[1])))
    errors = [
        sample.norm(actual - fit) / max(sample.norm(actual), sample.norm(fit))
        for actual, fit in zip(found, (fitted[0], odd), strict=True)
        if sample.norm(actual - fit) > floor
    ]
    if max(errors, default=0) <= tolerance:
        return np.abs(found[0] - fitted[0])
    warn(
        f"The black box is not a cubic polynomial: at fresh displacements of up to "
        f"{np.abs(q).max():.3g}, the fit is off by {max(errors):.1e} of the force's even or odd "
        "part. It may have higher terms or a kink, return few digits, or not match the stiffness "
        "matrix. Pass `BlackBox(..., amplitude=)` to fit over the displacements that you expect, "
        "and `tolerance=` to accept the error."
    )
    return np.zeros_like(q)


def identify(
    sample: Sampler, shapes: Columns, onto: Columns, degree: int, tolerance: float
) -> list[Float[np.ndarray, "k ..."]]:
    """The symmetric tensors of `x -> onto' S(shapes x)`, from degree two up to `degree`."""
    count = shapes.shape[1]
    # One order, whatever the caller's, makes later fits ask for the same points.
    columns = np.ascontiguousarray(shapes.T)
    order = np.argsort([sample.eigenvalue(shape) for shape in columns], kind="stable")
    amplitudes = np.array([sample.amplitude(shape) for shape in columns[order]])
    steps = amplitudes[:, None] * columns[order]

    # The check goes beyond the fitted range, unless the user has set that range.
    generator, reach = np.random.default_rng(1), 3 if sample.largest is None else 0.9
    fresh = generator.uniform(0.5, 1, count) * generator.choice([-1, 1], count) * reach / count**0.5
    tensors = [np.zeros((onto.shape[1], *[count] * power)) for power in range(2, degree + 1)]
    predicted = np.zeros((2, len(shapes)))
    for monomial, force in _terms(sample, steps, degree == 3):
        chosen = list(monomial)
        predicted[len(chosen) - 2] += fresh[chosen].prod() * force
        places = set(itertools.permutations(order[chosen]))
        entry = force @ onto / (len(places) * amplitudes[chosen].prod())
        for place in places:
            tensors[len(chosen) - 2][:, *place] = entry
    measured = _check(sample, fresh @ steps, predicted[: degree - 1], tolerance)

    # Noise is set to zero, or mode selection would take it for coupling.
    noise = np.stack([sample.noise(step, measured, onto) for step in steps], 1)
    noise, scale = noise[:, np.argsort(order)], amplitudes[np.argsort(order)]
    noise = (noise[:, :, None] + noise[:, None, :]) / np.outer(scale, scale)
    tensors[0][np.abs(tensors[0]) <= noise] = 0
    return tensors
