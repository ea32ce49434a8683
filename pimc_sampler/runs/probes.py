"""How a checkpoint knows its model: by its values at fixed points around the start."""

import warnings
from collections.abc import Iterator
from itertools import compress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import flatten_steps

from pimc_sampler import _migrations
from pimc_sampler.forces.calculators.engines import AseCode
from pimc_sampler.graphs.bead_functions import NUMPY_MODE, grad
from pimc_sampler.ring.variables import BeadsRV, is_drawn_by, ring_of, rings_in
from pimc_sampler.runs.job import Job, compile_on_values
from pimc_sampler.runs.layout import Layout, is_users
from pimc_sampler.sampler.protocol import Point, describe

_SHIFTS = (0.0, 0.03, 0.3, -0.7, 1.3, -2.9, 4.1, 11.0)
# A calculator is slow and may fail, so it gets only the first of these that it can calculate.
_CALCULATOR_SHIFTS = (0.03, -0.03, 0.01, -0.01, 0.003, -0.003, 0.001, 0.0)
# Keeps squared forces small, so that they are compared by their relative change alone.
_FORCE_SCALE = 0.01
# A calculator's noise is measured at so many points, which lie just too far apart for a cache. By
# Student's t, a number of the same model is so many deviations off once in 30,000 times.
_REPEATS = 8
_APART = 1e-9
_DEVIATIONS = 10.0


class Probes:
    """A model is known by its terms, its recorded variables and its squared forces."""

    def __init__(self, model: pm.Model, job: Job, layout: Layout) -> None:
        self._model = model
        self._job = job
        self._layout = layout
        methods = flatten_steps(job.step)
        self._has_calculator = any(describe(method).has_calculator for method in methods)
        self._slack = max((ring.path.repeatability for ring in rings_in(model)), default=0.0)
        terms = [term.sum() for term in model.logp(sum=False)]
        rings = [x.vars[0] for x in methods if describe(x).springs]
        gradients = grad(pt.sum(model.potentiallogp), rings)
        self._n_terms = len(terms)
        self._n_rings = len(rings)
        self._length = len(terms) + sum(map(is_users, layout.fields)) + len(rings)
        squares = [pt.sum((_FORCE_SCALE * x) ** 2) for x in gradients]
        self._logp = compile_on_values(model, terms + squares, mode=NUMPY_MODE)

    def to_store(self) -> list[float]:
        start = self._job.starts[0]
        numbers = []
        if not self._has_calculator:
            rows = np.array([self._at(start, shift) for shift in _SHIFTS])
            parts = np.split(rows, [self._length - self._n_rings], axis=1)
            return np.concatenate(parts, axis=None).tolist()
        for shift in _CALCULATOR_SHIFTS:
            numbers += (row := self._at(start, shift))
            if self._is_calculated(row):
                break
        return numbers

    def match(self, stored: list[float]) -> bool:
        """Tell whether the model still gives the `stored` values, of which there may be fewer."""
        if not self._has_calculator:
            return exact_probes_agree(stored, self.to_store(), self._slack)
        index = (len(stored) - 1) // self._length
        if index >= len(_CALCULATOR_SHIFTS):
            return False
        old = np.array(stored[index * self._length :])
        shift = _CALCULATOR_SHIFTS[index]
        if not self._is_calculated(old):
            warnings.warn(
                "The calculator failed at the point by which this checkpoint knows its model, so a "
                "change of calculator would go unnoticed. Make sure that it is the same.",
                stacklevel=2,
            )
            return True
        return any(self._match_within_noise(old, start, shift) for start in self._starts())

    def _match_within_noise(self, old: np.ndarray, start: Point, shift: float) -> bool:
        rows = [self._at(start, shift)[: len(old)]]
        # A large value may owe its size to the zero of energy, so it is allowed no more than the
        # rounding of single precision.
        is_near = np.isclose(old, rows[0], 1e-4, 1e-8, True)
        is_near &= np.isclose(old, rows[0], 3e-7 + self._slack, 0.02, True)
        if is_near.all():
            return True
        rows += [self._at(start, shift + n * _APART)[: len(old)] for n in range(1, _REPEATS)]
        if len(rows := list(filter(self._is_calculated, rows))) < _REPEATS // 2:
            return False
        with np.errstate(all="ignore"):
            allowed = _DEVIATIONS * np.std(rows, axis=0, ddof=1)
            return bool(np.all(is_near | (abs(old - np.mean(rows, axis=0)) <= allowed)))

    def _starts(self) -> Iterator[Point]:
        yield (start := self._job.starts[0])
        former = {}
        for q in (x for x in self._model.free_RVs if is_drawn_by(x, BeadsRV)):
            ring = ring_of(q)
            if isinstance(code := getattr(ring.forces.potential, "code", None), AseCode):
                place = _migrations.former_start(code.atoms, ring.path.free)
                former[q.name] = np.broadcast_to(place, start[q.name].shape)
        if any(not np.array_equal(x, start[name]) for name, x in former.items()):
            yield start | former

    def _is_calculated(self, row: list[float] | np.ndarray) -> bool:
        return bool(np.isfinite(row[: self._n_terms]).all())

    def _at(self, start: Point, shift: float) -> list[float]:
        values = [
            np.asarray(x + shift * _pattern(x.shape), x.dtype) if x.dtype.kind == "f" else x
            for x in map(start.__getitem__, self._job.input_names)
        ]
        with np.errstate(all="ignore"):
            found = self._logp(*values)
            recorded = compress(self._job.evaluate(*values), map(is_users, self._layout.fields))
            results = [*found[: self._n_terms], *recorded, *found[self._n_terms :]]
            return [float(np.sum(result * _pattern(np.shape(result)))) for result in results]


def exact_probes_agree(stored: list[float], asked: list[float], slack: float = 0.0) -> bool:
    shared = _migrations.comparable_probes(stored, asked, len(_SHIFTS))
    old = stored[shared]
    new = asked[shared]
    return len(old) == len(new) and np.allclose(old, new, 1e-8 + slack, 1e-12, True)


def _pattern(shape: tuple[int, ...]) -> np.ndarray:
    """Give fixed, irregular numbers near 1."""
    return 1 + 0.5 * np.sin(np.arange(np.prod(shape, dtype=int)) * 2.4).reshape(shape)
