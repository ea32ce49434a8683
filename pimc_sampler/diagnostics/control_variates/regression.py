"""Taking from a series what control variates explain of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FOLDS = 8
_RIDGES = 10.0 ** np.arange(0.5, -9, -1)


class Residuals(NamedTuple):
    series: np.ndarray
    # The factor by which the variance of their mean exceeds what they show. The stretches share
    # their fits' errors, which counts those twice.
    inflation: np.ndarray
    # Other values of the controls, one row for each draw -> what that draw's fit makes of them.
    predict: Callable[[np.ndarray], np.ndarray]


def residuals(series: np.ndarray, controls: np.ndarray, block: int = 1) -> Residuals:
    """`series`, of shape (chain, draw, entry), less its fit to `controls`, which have mean zero.

    Each stretch of a chain is corrected by a ridge regression on the rest of that chain, so the
    mean is kept and overfitting shows as noise. Chains are fitted apart, since each has tuned
    control variates of its own. The fit is to means of `block` draws.
    """
    edges = np.linspace(0, series.shape[1] // block, _FOLDS + 1).astype(int) * block
    edges[-1] = series.shape[1]
    folds = list(map(slice, edges, edges[1:]))
    fits = [_Fit(y, c, folds, block) for y, c in zip(series, controls, strict=True)]
    held_out, trained = np.sum([fit.misfits() for fit in fits], axis=0)
    best = np.argmin(held_out, axis=0)
    entries = np.arange(series.shape[2])
    held_out = held_out[best, entries]
    trained = trained[best, entries]
    # The fit's error raises the first by as much as it lowers the second.
    share = np.clip((held_out - trained) / np.where(held_out > 0, 2 * held_out, np.inf), 0.0, 0.5)

    def predict(values: np.ndarray) -> np.ndarray:
        pairs = zip(fits, values, strict=True)
        return np.stack([fit.prediction(x, _RIDGES[best]) for fit, x in pairs])

    return Residuals(series - predict(controls), 1 + share, predict)


class _Ridge:
    """Regressions on several training sets, from their sums of products. Column 0 holds ones."""

    def __init__(self, grams: np.ndarray, crosses: np.ndarray) -> None:
        counts = grams[:, :1, :1]
        self._means = grams[:, 1:, :1] / counts
        self._offsets = crosses[:, :1] / counts
        covariances = grams[:, 1:, 1:] / counts - self._means * self._means.mT
        self._variances, self._axes = np.linalg.eigh(covariances)
        self._projected = self._axes.mT @ (crosses[:, 1:] / counts - self._means * self._offsets)

    def coefficients(self, ridge: float | np.ndarray) -> np.ndarray:
        slopes = self._axes @ (self._projected / (self._variances[..., None] + ridge))
        return np.concatenate([self._offsets - self._means.mT @ slopes, slopes], axis=1)


class _Fit:
    """The ridge regressions of one chain on its control variates."""

    def __init__(self, y: np.ndarray, c: np.ndarray, folds: list[slice], block: int) -> None:
        c = c.astype(np.float64)
        spread = c.std(axis=0)
        # A column that stands clear of zero holds only rounding errors.
        self._kept = kept = (spread > 0) & (abs(c.mean(axis=0)) < spread)
        self._spread = spread[kept]
        self._folds = folds
        self._block = block
        x = np.column_stack([np.ones(len(c)), c[:, kept] / self._spread])
        y = y - y.mean(axis=0)
        parts = [(_blocks(x[fold], block), _blocks(y[fold], block)) for fold in folds]
        self._grams = np.array([x.T @ x for x, _ in parts])
        self._crosses = np.array([x.T @ y for x, y in parts])
        self._squares = sum(np.sum(y**2, axis=0) for _, y in parts)
        self._gram = self._grams.sum(axis=0)
        self._cross = self._crosses.sum(axis=0)
        self._by_fold = _Ridge(self._gram - self._grams, self._cross - self._crosses)

    def misfits(self) -> np.ndarray:
        """The sums of squares on held-out and on training draws, for each ridge and entry."""
        rows = []
        for ridge in _RIDGES:
            fit = self._by_fold.coefficients(ridge / self._block)
            held_out = np.sum(fit * (self._grams @ fit - 2 * self._crosses), axis=(0, 1))
            whole = np.sum(fit * (self._gram @ fit - 2 * self._cross), axis=(0, 1))
            rows.append([held_out, (whole - held_out) / (_FOLDS - 1)])
        return self._squares + np.swapaxes(rows, 0, 1)

    def prediction(self, controls: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        pairs = zip(self._folds, self._by_fold.coefficients(ridge / self._block), strict=True)
        x = controls[:, self._kept] / self._spread
        return np.concatenate([x[fold] @ fit[1:] for fold, fit in pairs])


def _blocks(values: np.ndarray, block: int) -> np.ndarray:
    if block == 1:
        return values
    count = len(values) // block
    return values[: count * block].reshape(count, block, -1).mean(axis=1)
