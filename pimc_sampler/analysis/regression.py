"""Taking from a series what control variates explain of it."""

import numpy as np

_FOLDS = 8
_RIDGES = 10.0 ** np.arange(0.5, -9, -1)


def residuals(
    series: np.ndarray, controls: np.ndarray, block: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """`series`, of shape (chain, draw, entry), less its fit to `controls`, which have mean zero.

    Each stretch of a chain is corrected by a ridge regression on the rest of that chain, so the
    mean is kept and overfitting shows as noise. Chains are fitted apart, since each has tuned
    control variates of its own. The fit is to means of `block` draws.

    Also returns the factor by which the variance of the mean exceeds what the residuals show. The
    stretches share their fits' errors, which counts those twice.
    """
    edges = np.linspace(0, series.shape[1] // block, _FOLDS + 1).astype(int) * block
    edges[-1] = series.shape[1]
    folds = list(map(slice, edges, edges[1:]))
    fits = [_Fit(y, c, folds, block) for y, c in zip(series, controls, strict=True)]
    held_out, trained = np.sum([fit.misfits() for fit in fits], axis=0)
    best, entries = np.argmin(held_out, axis=0), np.arange(series.shape[2])
    held_out, trained = held_out[best, entries], trained[best, entries]
    # The fit's error raises the first by as much as it lowers the second.
    share = np.clip((held_out - trained) / np.where(held_out > 0, 2 * held_out, np.inf), 0.0, 0.5)
    return series - np.stack([fit.prediction(_RIDGES[best]) for fit in fits]), 1 + share


class _Fit:
    """One chain's regressions, in the eigenvectors of each training set's covariance."""

    def __init__(self, y: np.ndarray, c: np.ndarray, folds: list[slice], block: int) -> None:
        c = c.astype(np.float64)
        spread = c.std(axis=0)
        # A column that stands clear of zero holds only rounding errors.
        kept = (spread > 0) & (abs(c.mean(axis=0)) < spread)
        self._controls, self._folds = c[:, kept] / spread[kept], folds
        x, y = np.column_stack([np.ones(len(c)), self._controls]), y - y.mean(axis=0)
        parts = [(_blocks(x[fold], block), _blocks(y[fold], block)) for fold in folds]
        self._grams = np.array([x.T @ x for x, _ in parts])
        self._crosses = np.array([x.T @ y for x, y in parts])
        self._squares = sum(np.sum(y**2, axis=0) for _, y in parts)
        grams, crosses = (held.sum(axis=0) - held for held in (self._grams, self._crosses))
        counts = grams[:, :1, :1]
        self._means, self._offsets = grams[:, 1:, :1] / counts, crosses[:, :1] / counts
        covariances = grams[:, 1:, 1:] / counts - self._means * self._means.mT
        self._variances, self._axes = np.linalg.eigh(covariances)
        self._projected = self._axes.mT @ (crosses[:, 1:] / counts - self._means * self._offsets)
        self._scale = 1 / block

    def _slopes(self, ridge: float | np.ndarray) -> np.ndarray:
        return self._axes @ (self._projected / (self._variances[..., None] + ridge * self._scale))

    def misfits(self) -> np.ndarray:
        """The sums of squares on held-out and on training draws, for each ridge and entry."""
        rows = []
        for ridge in _RIDGES:
            slopes = self._slopes(ridge)
            fit = np.concatenate([self._offsets - self._means.mT @ slopes, slopes], axis=1)
            held_out, whole = (
                np.sum(fit * (grams @ fit - 2 * crosses), axis=(0, 1))
                for grams, crosses in (
                    (self._grams, self._crosses),
                    (self._grams.sum(axis=0), self._crosses.sum(axis=0)),
                )
            )
            rows.append([held_out, (whole - held_out) / (_FOLDS - 1)])
        return self._squares + np.swapaxes(rows, 0, 1)

    def prediction(self, ridge: np.ndarray) -> np.ndarray:
        pairs = zip(self._folds, self._slopes(ridge), strict=True)
        return np.concatenate([self._controls[fold] @ slopes for fold, slopes in pairs])


def _blocks(values: np.ndarray, block: int) -> np.ndarray:
    if block == 1:
        return values
    count = len(values) // block
    return values[: count * block].reshape(count, block, -1).mean(axis=1)
