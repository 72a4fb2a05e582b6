"""The bookkeeping of power series in the masters' coordinates.

A monomial is its row of powers. Monomials are numbered by degree, from 0 for the constant, so a
higher order only adds rows. The same rows serve two sets of variables: `(z, conj(z))`, in which
the linear equations are diagonal, and `(Re z, Im z)`, in which the force is real.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Complex, Float, Int
from numpy.polynomial.polynomial import polymul, polypow

Powers = Int[np.ndarray, "*rows variables"]


def count_below(variables: int, degree: int) -> int:
    """The number of monomials of lower degree."""
    return math.comb(variables + degree - 1, variables)


def index(powers: Powers) -> Int[np.ndarray, "*rows"]:
    """Each monomial's number, by the combinatorial number system."""
    sums = np.cumsum(powers[..., ::-1], axis=-1)
    places = np.arange(1, powers.shape[-1] + 1)
    return np.rint(scipy.special.comb(sums + places - 1, places)).sum(axis=-1).astype(np.int32)


def conjugate(powers: Powers) -> Powers:
    return np.roll(powers, powers.shape[-1] // 2, axis=-1)


@functools.cache
def of_degree(variables: int, degree: int) -> Powers:
    choices = itertools.combinations_with_replacement(range(variables), degree)
    powers = np.array([[choice.count(i) for i in range(variables)] for choice in choices], np.int32)
    return powers[np.argsort(index(powers))]


def up_to(variables: int, order: int) -> Powers:
    return np.vstack([of_degree(variables, degree) for degree in range(order + 1)])


def unpaired(variables: int, degree: int) -> Powers:
    """One of each conjugate pair of complex monomials."""
    powers = of_degree(variables, degree)
    return powers[index(powers) <= index(conjugate(powers))]


def solved_powers(masters: int, order: int) -> Powers:
    """The unpaired monomials from degree two up."""
    blocks = [unpaired(2 * masters, degree) for degree in range(2, order + 1)]
    return np.vstack([np.zeros((0, 2 * masters), np.int32), *blocks])


def products(variables: int, *degrees: int) -> tuple[Int[np.ndarray, "terms factors"], Powers]:
    """Every way to take one monomial of each degree, and the powers of their product."""
    blocks = [of_degree(variables, degree) for degree in degrees]
    choices = np.indices([len(block) for block in blocks], np.int32).reshape(len(blocks), -1).T
    powers = np.sum([block[rows] for block, rows in zip(blocks, choices.T, strict=True)], axis=0)
    firsts = np.array([count_below(variables, degree) for degree in degrees], np.int32)
    return choices + firsts, powers


class Terms(NamedTuple):
    """A cubic force at one degree, as a sum of its second and third derivatives at rest.

    Attributes:
        rows: The monomial that each term adds to, counted within the degree.
        factors: The monomials whose coefficients are the directions. A pair's third is 0.
        weights: Those of the second and of the third derivative.
    """

    rows: Int[np.ndarray, " terms"]
    factors: Int[np.ndarray, "terms 3"]
    weights: Float[np.ndarray, "terms 2"]


class Degree(NamedTuple):
    """The tables for one degree. A row of zeros adds nothing, so they can be padded.

    Attributes:
        rows: The numbers of its monomials.
        powers: The complex monomials that are solved for. The rest are their conjugates.
        to_complex, to_real: Between the two kinds of coefficients. Of the second product, take
            the real part.
        drift: The terms of `sum of dW/dx_j x_j'` in which neither factor is linear. Each is the
            row that it adds to, the monomials of `W` and of `x_j'`, `j`, and the power of `x_j`.
        terms: Those of the force, if it is cubic.
    """

    rows: Int[np.ndarray, " rows"]
    powers: Int[np.ndarray, "solved variables"]
    to_complex: Complex[np.ndarray, "solved rows"]
    to_real: Complex[np.ndarray, "rows solved"]
    drift: Int[np.ndarray, "terms 5"]
    terms: Terms | None = None


def _changes(real: Powers, complex_: Powers, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Both expand `(1 + t)^a (1 - t)^b`, and mix only monomials of one degree in each master."""
    expansions = np.zeros((degree + 1,) * 3)
    for a, b in up_to(2, degree):
        expansions[a, b, : a + b + 1] = polymul(polypow([1, 1], a, a), polypow([1, -1], b, b))
    masters = real.shape[1] // 2
    forward = back = np.ones((len(complex_), len(real)))
    for j in range(masters):
        (x, y), (z, bar) = real.T[j::masters, None, :], complex_.T[j::masters, :, None]
        alike = x + y == z + bar
        forward, back = (
            forward * alike * expansions[x, y, bar],
            back * alike * expansions[z, bar, y],
        )
    turn = np.array([1, 1j, -1, -1j])[real[:, masters:].sum(axis=1) % 4]
    return forward * turn.conj() / 2**degree, (back * turn * multiplicity(complex_)[:, None]).T


def multiplicity(powers: Powers) -> Int[np.ndarray, "*rows"]:
    """2 for a monomial that stands for its conjugate too."""
    return 1 + (powers != conjugate(powers)).any(axis=-1)


@functools.lru_cache(maxsize=32)
def degree_tables(variables: int, degree: int) -> Degree:
    real, solved = of_degree(variables, degree), unpaired(variables, degree)
    first, drift = count_below(variables, degree), [np.zeros((1, 5), np.int32)]
    lower = up_to(variables, degree - 1)
    for rate in range(2, degree):
        factors, powers = products(variables, degree - rate, rate)
        rows = index(powers) - first
        for j, unit in enumerate(np.eye(variables, dtype=np.int32)):
            raised = lower + unit
            source, power = index(raised)[factors[:, 0]], raised[factors[:, 0], j]
            drift.append(np.stack([rows, source, factors[:, 1], np.full_like(rows, j), power], 1))
    return Degree(index(real), solved, *_changes(real, solved, degree), np.vstack(drift))


@functools.lru_cache(maxsize=32)
def cubic_terms(variables: int, degree: int) -> Terms:
    parts = []
    for degrees in itertools.combinations_with_replacement(range(degree - 1, -1, -1), 3):
        if sum(degrees) == degree:
            factors, powers = products(variables, *degrees)
            ordered = (np.diff(factors) <= 0).all(axis=1)
            factors, rows = factors[ordered], index(powers[ordered])
            repeats = np.array([1, 2, 6])[(np.diff(factors) == 0).sum(axis=1)]
            weights = np.eye(2)[int(degrees[2] > 0)] / repeats[:, None]
            parts.append((rows - count_below(variables, degree), factors, weights))
    return Terms(*map(np.concatenate, zip(*parts, strict=True)))


def _without_odd(terms: Terms, variables: int, degree: int) -> Terms:
    """An undamped manifold is even in the velocities, so the other monomials have no vectors."""
    odd = up_to(variables, degree)[:, variables // 2 :].sum(axis=1) % 2 == 1
    return Terms(*(part[~odd[terms.factors].any(axis=1)] for part in terms))


def tables(
    variables: int, degrees: Iterable[int], dtype: np.dtype, cubic: bool, damped: bool
) -> Degree:
    """The tables of these degrees, padded to one shape and stacked to share a program."""

    def one(degree: int) -> Degree:
        terms = cubic_terms(variables, degree) if cubic else None
        if terms is not None and not damped:
            terms = _without_odd(terms, variables, degree)
        return degree_tables(variables, degree)._replace(terms=terms)

    def stack(*arrays: np.ndarray) -> np.ndarray:
        shape = np.max([array.shape for array in arrays], axis=0)
        kinds = {"i": np.dtype(np.int32), "f": dtype, "c": np.result_type(dtype, np.complex64)}
        padded = [np.pad(a, np.outer(shape - a.shape, [0, 1])) for a in arrays]
        return np.stack(padded, dtype=kinds[arrays[0].dtype.kind])

    return jax.tree.map(stack, *map(one, degrees))
