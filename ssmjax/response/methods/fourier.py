"""Real Fourier series in the order `1, cos x, sin x, cos 2x, ...`, and their constant tables."""

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from ssmjax.numerics import AnyArray, concatenate

Series = Float[AnyArray, "terms m"]


def orders(terms: int) -> np.ndarray:
    """The harmonic that each term belongs to."""
    return (np.arange(terms, dtype=np.int32) + 1) // 2


def lags(terms: int) -> np.ndarray:
    """Each term is `cos(order x - lag)`."""
    return np.where(np.arange(terms) % 2, 0, np.pi / 2) * (orders(terms) > 0)


def fourier_grid(harmonics: int, samples: int, dtype: DTypeLike = float) -> tuple[np.ndarray, ...]:
    """Matrices from a series to samples of it and of its derivative, and from samples back."""
    order, lag = orders(2 * harmonics + 1), lags(2 * harmonics + 1)
    angles = np.outer(np.arange(samples) * 2 * np.pi / samples, order) - lag
    values, rates = np.cos(angles), -order * np.sin(angles)
    analysis = values.T * np.where(order > 0, 2, 1)[:, None] / samples
    return values.astype(dtype), rates.astype(dtype), analysis.astype(dtype)


def stretch(series: Series, factor: int) -> Float[AnyArray, "longer m"]:
    """The same function as a series over `factor` of its periods."""
    if factor == 1:
        return series
    order, place = orders((len(series) - 1) * factor + 1), np.arange((len(series) - 1) * factor + 1)
    source = np.where(order % factor, len(series), 2 * (order // factor) - place % 2)
    return resize(series, len(series) + 1)[source]


def resize(series: Series, terms: int) -> Float[AnyArray, "other m"]:
    """Drop the highest harmonics, or add more that are zero."""
    zeros = np.zeros((max(0, terms - len(series)), series.shape[1]), series.dtype)
    return concatenate([series[:terms], zeros])


def partners(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Each term of the derivative is this factor times the series' term with this index."""
    sign = np.where(np.arange(terms) % 2, 1, -1).astype(np.int32)
    return sign * orders(terms), np.maximum(np.arange(terms, dtype=np.int32) + sign, 0)


def differentiate(series: Series) -> Series:
    """The series of the derivative by the phase."""
    factors, index = partners(len(series))
    return factors[:, None].astype(series.dtype) * series[index]


def mean_product(first: Series, second: Series) -> Float[AnyArray, ""]:
    """The mean over a period of the dot product of two series."""
    weights = np.where(np.arange(len(first)) > 0, 0.5, 1).astype(first.dtype)
    return (weights[:, None] * first * second).sum()


def product_table(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Term `a` of `g` times basis function `b` sums `weights[:, a, b] * g[index[:, a, b]]`.

    The two entries are the sum and the difference of the harmonics, so `g` needs twice as many.
    """
    order, sine = orders(terms), (np.arange(terms) % 2 == 0) & (np.arange(terms) > 0)
    row, column, mixed = order[:, None], order[None, :], sine[:, None] != sine[None, :]
    harmonic = np.stack([row + column, np.abs(row - column)])
    of_sum = np.where(sine[:, None] & sine[None, :], -1, 1)
    of_difference = np.where(mixed, np.sign(row - column) * np.where(sine[:, None], 1, -1), 1)
    weights = np.stack([of_sum, of_difference]) * np.where(harmonic == 0, 1, 0.5)
    index = np.maximum(2 * harmonic - 1 + mixed, 0)
    return weights * np.where(row == 0, 0.5, 1), index.astype(np.int32)
