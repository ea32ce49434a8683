"""A tunnelling splitting to a stated error."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.optimize import brentq

from pimc_sampler import _checks, thresholds
from pimc_sampler.analysis.printing import is_resolved
from pimc_sampler.analysis.results import widening
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.bead_count import BeadCount
from pimc_sampler.diagnostics.calculators import about_failures
from pimc_sampler.diagnostics.mixing import Mixing
from pimc_sampler.diagnostics.rare_events import RareEvents
from pimc_sampler.graphs.bead_functions import BeadFunction, BeadGraph
from pimc_sampler.methods.winding.check import WindingPaths
from pimc_sampler.ring.actions import Trotter
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.paths import Closed
from pimc_sampler.studies.driver import Study, announced
from pimc_sampler.studies.rings import IsolatedRing
from pimc_sampler.studies.search import Checked, Hopeless, Run, Search, plain_average
from pimc_sampler.studies.splittings.levels import Splitting, upper_share
from pimc_sampler.studies.splittings.preparation import InstantonSearch, Prepared
from pimc_sampler.studies.splittings.ratio import Ratio
from pimc_sampler.studies.splittings.step import TUNE, TWISTS, Counts, TwistingStep

_SUBJECT = "The splitting"
_FIRST_DRAWS = 96
_MOST_IN_VAIN = 64 * _FIRST_DRAWS
# Higher doublets may take this share of the error. The temperature that is advised leaves that.
_UPPER_SHARES = (0.5, 0.1)


def tunnelling_splitting(
    q: pt.TensorVariable,
    symmetry: BeadFunction,
    *,
    error: float = 0.05,
    random_seed: int | np.random.Generator | None = None,
    budget: float | None = None,
    max_calls: int | None = None,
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
    budget, max_calls
        The seconds, and the true evaluations of one structure, after which it stops with what it
        has. A warning then forecasts the calls that are left.
    random_seed, chains, cores, checkpoint, executor, progressbar
        As for `run`. The same call resumes, and a smaller `error` builds on what is stored.

    Returns
    -------
    A study's result, which also has `bead_error`, `bead_mcse` and `n_wells`.
    """
    goal = _checks.positive("error", error)
    study = Study(budget, max_calls, random_seed, chains, cores, checkpoint, executor, progressbar)
    isolated = IsolatedRing(q, model)
    ring = isolated.ring
    _require_plain(q.name, isolated)
    graph = BeadGraph("symmetry", isolated.bound(symmetry), ring.path.point_shape)
    if graph.shape != ring.path.point_shape:
        raise ValueError(
            f"symmetry returns shape {graph.shape}. Return one bead's, {ring.path.point_shape}."
        )
    with study:
        instantons = InstantonSearch(q.name, ring, graph)
        if study.prepare(instantons, "Finding the instanton."):
            study.change(tune=TUNE)
            study.refine(search := _TwistSearch(isolated, instantons.prepared(), goal), _SUBJECT)
            return announced(search.result(study))
    unknown: dict[str, Any] = dict.fromkeys(("bead_error", "bead_mcse", "_wavenumber"))
    fields = unknown | study.outcome(_SUBJECT, goal, False)
    fields["unit"] = ring.energy_unit
    return announced(Splitting(mean=math.nan, error=math.inf, n_wells=0, **fields))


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


class _TwistSearch(Search):
    def __init__(self, isolated: IsolatedRing, prepared: Prepared, goal: float) -> None:
        super().__init__(_FIRST_DRAWS)
        self._isolated = isolated
        self._ring: Ring = isolated.ring
        self._prepared = prepared
        self._goal = goal
        self._order = prepared.symmetry.order
        self._ratio: Ratio | None = None
        if prepared.n_equal_wells > self._order:
            raise ValueError(
                f"The potential has {prepared.n_equal_wells} equally deep wells or more, and "
                f"symmetry joins only {self._order}. Give one that goes round all of them."
            )
        # The instantons give about half of βΔ, and are seldom off by a factor of two.
        self._require_equal_wells(4 * math.exp(min(prepared.log_hops, 100.0)))

    def _require_equal_wells(self, gap: float) -> None:
        """A difference in depth adds to the `gap` in squares. Both are in kT."""
        if (asymmetry := self._prepared.asymmetry) > math.sqrt(self._goal) * gap:
            raise ValueError(
                "symmetry is not one: the wells differ in depth by "
                f"{asymmetry / self._ring.springs.beta:.2g}, which is not small beside their "
                "splitting. Wells of unequal depth have no pure tunnelling splitting."
            )

    @cached_property
    def _step(self) -> TwistingStep:
        with pm.Model(model=None) as model:
            q = self._isolated.register(self._ring.springs.mass)
            # A trace needs one variable, and the beads are not kept.
            pm.Deterministic("first coordinate", q.ravel()[0])
            return TwistingStep(model=model, prepared=self._prepared)

    def _upper_share(self, colder: float = 1.0) -> float:
        prepared = self._prepared
        return upper_share(prepared.basin, prepared.routes[0], colder * self._ring.springs.n_beads)

    def runs(self) -> list[Run]:
        return [Run("twists", 0, lambda: self._step, self.draws)]

    def read(self, traces: Sequence[Trace]) -> None:
        (trace,) = traces
        rows = trace.stats["q" + TWISTS].values
        self._ratio = Ratio(rows, self._order)
        attempts = Counts(*np.moveaxis(rows, 2, 0)).attempts
        twisted = plain_average("the twisted rings", attempts[..., 1])
        # A splitting has its own bead error, winds by itself, and counts its changes of twist.
        self.checked = [Checked(trace, [twisted], (BeadCount, WindingPaths, Mixing, RareEvents))]

    def excess(self) -> float:
        ratio = self._ratio
        assert ratio is not None
        if ratio.n_changes < thresholds.FEWEST_TWISTS:
            if self.draws >= _MOST_IN_VAIN:
                raise Hopeless("the ring seldom gains or loses a kink. Is the potential smooth?")
            return math.inf
        if ratio.is_saturated(self._prepared.log_hops):
            return 0.0
        upper = self._upper_share() + self._prepared.others.share
        # A ring that is too warm gets no more draws than its own fault is worth.
        if upper >= _UPPER_SHARES[0] * self._goal:
            return (ratio.relative_error / max(self._goal, upper)) ** 2
        return ratio.relative_error**2 / (self._goal**2 - upper**2)

    def _at(self, colder: float) -> str:
        """The arguments of a ring that is so many times as cold, with its links as they are."""
        springs = self._ring.springs
        beta = colder * springs.beta
        units = self._ring.units
        thermal = f"temperature={1 / (beta * units.boltzmann):.2g}" if units else f"beta={beta:.2g}"
        return f"{thermal} with n_beads={8 * math.ceil(colder * springs.n_beads / 8)}"

    def _about_the_ring(self, goal: float) -> list[str]:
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
        if prepared.others.share > _UPPER_SHARES[0] * goal:
            texts.append(
                f"The next doublet, in other wells, is only {prepared.others.height:.1f} kT up, "
                f"and may change the splitting by {prepared.others.share:.0%}. The error bar "
                "allows for that. A colder ring, with as many more beads, leaves out its thermal "
                "part."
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
        if ratio.failed_share > thresholds.MOST_FAILURES:
            raise ValueError(about_failures(ratio.failed_share))
        return texts

    @property
    def _has_bead_error(self) -> bool:
        is_finite = self._ratio and np.isfinite(self._ratio.bead_error).all()
        return bool(is_finite and self._ring.forces.is_smooth())

    def result(self, study: Study) -> Splitting:
        goal = self._goal
        widenings = {}
        thermal = 1 / self._ring.springs.beta
        units = self._ring.units
        gap = math.nan
        error = math.inf
        shift = noise = None
        texts = []
        if (ratio := self._ratio) and ratio.n_changes >= thresholds.FEWEST_TWISTS:
            gap = ratio.gap
            self._require_equal_wells(gap)
            upper = self._upper_share() + self._prepared.others.share
            error = math.hypot(ratio.relative_error, upper)
            widenings = widening("higher doublets", ratio.relative_error, error)
            texts = self._about_the_run(ratio, goal)
            if self._has_bead_error:
                shift, noise = (thermal * x for x in ratio.bead_error)
            if ratio.is_saturated(self._prepared.log_hops):
                gap = math.nan
                error = math.inf
        texts += self._about_the_ring(goal)
        return Splitting(
            mean=thermal * gap,
            error=thermal * gap * error if math.isfinite(gap) else math.inf,
            unit=self._ring.energy_unit,
            bead_error=shift,
            bead_mcse=noise,
            n_wells=self._order,
            widenings=widenings,
            _wavenumber=units.hbar * units.wavenumber if units else None,
            **study.outcome(_SUBJECT, goal, error <= goal, texts),
        )
