"""A tunnelling splitting to a stated error."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.optimize import brentq

from pimc_sampler import _checks
from pimc_sampler.analysis.estimates import is_resolved
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph
from pimc_sampler.ring.actions import Trotter
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.paths import Closed
from pimc_sampler.runs import pools
from pimc_sampler.studies.rings import IsolatedRing
from pimc_sampler.studies.series import Member
from pimc_sampler.studies.splittings.levels import Splitting, upper_share
from pimc_sampler.studies.splittings.preparation import Prepared, prepare
from pimc_sampler.studies.splittings.ratio import Ratio
from pimc_sampler.studies.splittings.step import TUNE, TWISTS, TwistingStep
from pimc_sampler.studies.stages import Options, StagedRuns, study_options

_FIRST_DRAWS = 96
# An error is trusted once each chain's chances to change its twist add up to so many each way.
_FEWEST_CHANGES = 10
_MOST_IN_VAIN = 64 * _FIRST_DRAWS
# Higher doublets may take this share of the error. The temperature that is advised leaves that.
_UPPER_SHARES = (0.5, 0.1)
_MOST_FAILURES = 0.01


def tunnelling_splitting(
    q: pt.TensorVariable,
    symmetry: BeadFunction,
    *,
    error: float = 0.05,
    random_seed: int | np.random.Generator | None = None,
    budget: float | None = None,
    chains: int | None = None,
    cores: int | None = None,
    checkpoint: str | Path | None = None,
    executor: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Splitting:
    """The gap between the lowest two levels of equal wells, exact for the ring's number of beads.

    Parameters
    ----------
    q, model
        The ring, and its model if that has been transformed since the ring was made. It must be so
        cold that only the lowest level of a well is populated.
    symmetry
        Maps one bead to its image in the next well, as `lambda x: -x` does.
    error
        The relative standard error to reach.
    budget
        The seconds after which it stops with what it has, and a warning.
    random_seed, chains, cores, checkpoint, executor, progressbar
        As for `run`. The same call resumes, and a smaller `error` builds on what is stored.

    Returns
    -------
    An object with `mean`, `error`, `unit`, `bead_error`, `bead_mcse`, `n_wells`, `calls`, `reached`
    and `warnings`.
    """
    goal = _checks.positive("error", error)
    isolated = IsolatedRing(q, model)
    ring = isolated.ring
    _require_plain(q.name, isolated)
    graph = BeadGraph("symmetry", isolated.bound(symmetry), ring.path.point_shape)
    if graph.shape != ring.path.point_shape:
        raise ValueError(
            f"symmetry returns shape {graph.shape}. Return one bead's, {ring.path.point_shape}."
        )
    arguments = chains, cores, random_seed, checkpoint, executor, progressbar
    with study_options(budget, *arguments) as options:
        search = _Search(q.name, isolated, graph, options)
        search.refine(goal)
    result = search.result(goal)
    _checks.warn_of(result.warnings)
    return result


def _require_plain(name: str, isolated: IsolatedRing) -> None:
    ring = isolated.ring
    path = ring.path
    reasons = {
        "a pressure": ring.pressure is not None,
        "several levels": ring.action.n_levels > 0,
        "identical particles": path.parity != 0,
        "walls": path.bounds is not None,
        "a restraint": isolated.has_terms,
        "another action than the default": type(ring.action) is not Trotter,
        "other springs than the default": type(path) is not Closed and not path.winds,
    }
    for reason, holds in reasons.items():
        if holds:
            raise ValueError(f"q={name!r} has {reason}. For a splitting, give a plain ring.")


class _Search(StagedRuns):
    def __init__(
        self, name: str, isolated: IsolatedRing, graph: BeadGraph, options: Options
    ) -> None:
        super().__init__(isolated.ring, options)
        self._ring: Ring = isolated.ring
        self._series = series = replace(self._series, tune=TUNE)
        self.say("Finding the instanton.")
        folder = None if series.is_scratch else series.folder
        with pools.COMPILING, pm.Model(model=None) as model:
            self._prepared: Prepared = prepare(name, isolated.ring, graph, folder)
            q = isolated.register(isolated.ring.springs.mass)
            # A trace needs one variable, and the beads are not kept.
            pm.Deterministic("first coordinate", q.ravel()[0])
            self._step = TwistingStep(model=model, prepared=self._prepared)
        self._order = self._prepared.symmetry.order
        self._ratio: Ratio | None = None

    def _upper_share(self, colder: float = 1.0) -> float:
        prepared = self._prepared
        return upper_share(prepared.basin, prepared.routes[0], colder * self._ring.springs.n_beads)

    def refine(self, goal: float) -> None:
        upper = self._upper_share()
        # A ring that is too warm gets no more draws than its own fault is worth.
        left = (
            math.sqrt(goal**2 - upper**2) if upper < _UPPER_SHARES[0] * goal else max(goal, upper)
        )
        draws = _FIRST_DRAWS
        while draws and (trace := self.run(Member("twists", 0, lambda: self._step), draws)):
            self._ratio = ratio = Ratio(trace.stats["q" + TWISTS].values, self._order)
            excess = (ratio.relative_error / left) ** 2
            if ratio.n_changes < _FEWEST_CHANGES:
                if draws >= _MOST_IN_VAIN:
                    self.missed = "the ring seldom gains or loses a kink. Is the potential smooth?"
                excess = math.inf
            elif excess <= 1 or ratio.is_saturated(self._prepared.log_hops):
                return
            self.say(f"The error is {ratio.relative_error:.1%}, so it needs more draws.")
            draws = self.more_draws(trace, excess)

    def _at(self, colder: float) -> str:
        """The arguments of a ring that is so many times as cold, with its links as they are."""
        springs = self._ring.springs
        beta = colder * springs.beta
        units = self._ring.units
        thermal = f"temperature={1 / (beta * units.boltzmann):.2g}" if units else f"beta={beta:.2g}"
        return f"{thermal} with n_beads={8 * math.ceil(colder * springs.n_beads / 8)}"

    def _about_the_ring(self, goal: float, gap: float) -> list[str]:
        prepared = self._prepared
        texts = []
        if (upper := self._upper_share()) > _UPPER_SHARES[0] * goal:
            colder = brentq(lambda x: self._upper_share(x) - _UPPER_SHARES[1] * goal, 1, 1e6)
            texts.append(
                "The temperature is too high for the lowest doublet alone: higher levels may raise "
                f"the splitting by {upper:.0%}. Use {self._at(colder)}."
            )
        if self._ratio and self._ratio.is_saturated(prepared.log_hops):
            texts.append(
                "The temperature is too low for so wide a splitting: the upper level is empty, and "
                f"so cannot be seen. Try {self._at(min(math.exp(-prepared.log_hops), 0.5))}."
            )
        if prepared.n_equal_wells > self._order:
            texts.append(
                f"The potential has {prepared.n_equal_wells} equally deep wells or more, and the "
                f"symmetry joins only {self._order}. The result is the splitting that those would "
                "have alone. For the whole system's, give a symmetry that goes round all of them."
            )
        if prepared.asymmetry > math.sqrt(goal) * gap:
            energy = prepared.asymmetry / self._ring.springs.beta
            texts.append(
                f"The wells differ in depth by {energy:.2g}. The result is the splitting of equal "
                "wells, and the levels of these lie further apart."
            )
        return texts

    def _about_the_run(self, ratio: Ratio, goal: float) -> list[str]:
        texts = []
        shift, noise = ratio.bead_error
        if self._has_bead_error and abs(shift) > goal * ratio.gap and is_resolved(shift, noise):
            texts.append(
                f"n_beads={self._ring.springs.n_beads} puts the splitting off by about "
                f"{shift / (ratio.gap - shift):+.0%}, which its error leaves out. Double it."
            )
        if ratio.failed_share > _MOST_FAILURES:
            texts.append(
                f"A calculation failed in {ratio.failed_share:.0%} of the draws, which cuts off "
                "part of the distribution. Give the calculator more iterations or smearing."
            )
        return texts

    @property
    def _has_bead_error(self) -> bool:
        is_finite = self._ratio and np.isfinite(self._ratio.bead_error).all()
        return bool(is_finite and self._ring.forces.is_smooth())

    def result(self, goal: float) -> Splitting:
        thermal = 1 / self._ring.springs.beta
        units = self._ring.units
        gap = math.nan
        error = math.inf
        shift = noise = None
        texts = []
        if (ratio := self._ratio) and ratio.n_changes >= _FEWEST_CHANGES:
            gap = ratio.gap
            error = math.hypot(ratio.relative_error, self._upper_share())
            texts = self._about_the_run(ratio, goal)
            if self._has_bead_error:
                shift, noise = (thermal * x for x in ratio.bead_error)
        if self.missed and error > goal:
            texts.insert(0, f"The splitting cannot reach error={goal:.3g}: {self.missed}.")
        return Splitting(
            mean=thermal * gap,
            error=thermal * gap * error if math.isfinite(gap) else math.inf,
            unit=units.energy.name if units else None,
            bead_error=shift,
            bead_mcse=noise,
            n_wells=self._order,
            calls=self.calls + self._prepared.calls,
            reached=error <= goal,
            warnings=(*texts, *self._about_the_ring(goal, gap)),
            _wavenumber=units.hbar * units.wavenumber if units else None,
        )
