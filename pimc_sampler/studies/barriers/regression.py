"""The least squares that turn mean forces into a profile."""

import numpy as np
from scipy.linalg import block_diag

from pimc_sampler.studies.barriers.grid import N_CELLS, SplineGrid
from pimc_sampler.studies.barriers.mean_force import N_OF_SHAPE, Samples

# A control variate's factor is a spline in the coordinate, with so many cells: for one of the
# ring's shape, and for a shift across the coordinate, of which there may be many.
_CONTROL_CELLS = (30, 2)
# Each coefficient is held to its neighbours as if by so many draws, and to zero by a tenth of that.
# Cross-validation picks one. The last leaves the control variates out.
_RESTRAINTS = (0.3, 5.0, 100.0, 1e9)
_FOLDS = 4
# A rejected draw repeats the one before, so a fold takes so many in a row.
_IN_A_ROW = 8
_ROWS_AT_ONCE = 4096
# Control variates are of order 1. One that is far smaller is rounding.
_ROUNDING = 1e-7
_RIDGE = 1e-6


class Regression:
    """The columns of `design` are the slopes of the grid's splines, and then the control variates.

    `samples` has flat arrays. Those that `is_used` leaves out have no weight.
    """

    def __init__(self, grid: SplineGrid, samples: Samples, is_used: np.ndarray) -> None:
        self.grid = grid
        is_used = is_used & np.isfinite(samples.slope + samples.controls.sum(axis=-1))
        self._places = np.where(is_used, samples.place, grid.middle)
        self.weights = np.where(is_used, samples.sign, 0.0)
        # Slopes are in kT for each cell.
        self._targets = np.where(is_used, samples.slope * grid.cell, 0.0)
        self._splines = grid.splines()
        self._n_basis = self._splines.c.shape[1]

        self._controls = []
        restraints = [np.zeros((0, 0))]
        kinds = np.split(np.where(is_used[:, None], samples.controls, 0.0), [N_OF_SHAPE], axis=1)
        for controls, n_cells in zip(kinds, _CONTROL_CELLS, strict=True):
            sizes = np.sqrt(np.sum(controls**2, axis=0) / max(is_used.sum(), 1))
            controls = controls[:, sizes > _ROUNDING] / sizes[sizes > _ROUNDING]
            self._controls.append((controls, factors := grid.splines(n_cells)))
            steps = np.diff(factors.c, axis=0)
            restraints += [steps.T @ steps + np.eye(steps.shape[1]) / 10] * controls.shape[1]
        self._restraint = block_diag(*restraints)
        self._restraint *= self._best_restraint() if self._restraint.size else 1.0

    def _best_restraint(self) -> float:
        numbers = np.arange(len(self._places))
        folds = numbers // _IN_A_ROW % _FOLDS
        own = np.array([self.sums(numbers[folds == x]) for x in range(_FOLDS)])
        misses = []
        for restraint in _RESTRAINTS:
            factors = self._all_factors(own.sum(axis=0) - own, restraint)[..., None]
            misses.append(np.sum(factors * (own[..., :-1] @ factors - 2 * own[..., -1:])))
        return _RESTRAINTS[np.argmin(misses)]

    def _design(self, rows: np.ndarray) -> np.ndarray:
        places = self._places[rows]
        columns = [self._splines(places, 1) * self.grid.cell]
        for controls, factors in self._controls:
            products = controls[rows, :, None] * factors(places)[:, None]
            columns.append(products.reshape(len(rows), np.prod(products.shape[1:])))
        return np.hstack(columns)

    def _parts(self, rows: slice | np.ndarray) -> list[np.ndarray]:
        numbers = np.arange(len(self._places))[rows]
        return np.array_split(numbers, 1 + len(numbers) // _ROWS_AT_ONCE)

    def sums(self, rows: slice | np.ndarray) -> np.ndarray:
        """The normal equations, with the right side as a last column."""
        sums = []
        for part in self._parts(rows):
            design = self._design(part)
            both = np.column_stack([design, self._targets[part]])
            sums.append((design.T * self.weights[part]) @ both)
        return np.sum(sums, axis=0)

    def _eliminated(self, sums: np.ndarray, restraint: float) -> np.ndarray:
        """The control variates' factors for each spline, and for the right side."""
        own = sums[..., self._n_basis :, self._n_basis : -1] + restraint * self._restraint
        others = np.delete(sums[..., self._n_basis :, :], np.s_[self._n_basis : -1], axis=-1)
        return np.linalg.solve(own, others)

    def reduced(self, sums: np.ndarray, restraint: float = 1.0) -> np.ndarray:
        """The equations of the splines alone, with the control variates at their best."""
        rows = sums[..., : self._n_basis, :]
        own = np.delete(rows, np.s_[self._n_basis : -1], axis=-1)
        return own - rows[..., self._n_basis : -1] @ self._eliminated(sums, restraint)

    def solve(self, reduced: np.ndarray, n_cells: int = N_CELLS, prior: float = 0) -> np.ndarray:
        """Give the factors on the grid's splines, for a profile of so many cells."""
        # `prior` is the number of draws that count for a constant slope in each cell.
        nodes = self.grid.nodes
        refine = np.linalg.lstsq(self._splines(nodes), self.grid.splines(n_cells)(nodes))[0]
        # Beyond the draws, the slope stays as it was. The profile's own zero is fixed by its mean.
        bends = np.diff(self._splines.c, 2, axis=0)
        matrix = reduced[..., :-1] + (prior + _RIDGE) * bends.T @ bends + 1 / self._n_basis
        right = refine.T @ reduced[..., -1:]
        return (refine @ np.linalg.solve(refine.T @ matrix @ refine, right))[..., 0]

    def _all_factors(self, sums: np.ndarray, restraint: float) -> np.ndarray:
        """Solve for the design's factors. A little stiffness keeps splines from fitting noise."""
        factors = self.solve(self.reduced(sums, restraint), N_CELLS, 0.1)
        eliminated = self._eliminated(sums, restraint)
        others = eliminated[..., -1] - (eliminated[..., :-1] @ factors[..., None])[..., 0]
        return np.concatenate([factors, others], axis=-1)

    def residuals(self, sums: np.ndarray) -> np.ndarray:
        """Give each draw's weighted residual, in kT for each cell."""
        factors = self._all_factors(sums, 1.0)
        fitted = np.concatenate([self._design(x) @ factors for x in self._parts(slice(None))])
        return (self._targets - fitted) * self.weights

    def profile(self, factors: np.ndarray, places: np.ndarray, order: int = 0) -> np.ndarray:
        """Evaluate βF at `places`, or with `order=1` its slope."""
        return factors @ self._splines(places, order).T
