"""The models that a user's `build` gives, and what is averaged in them."""

from typing import Any, NamedTuple

import pymc as pm

from pimc_sampler import _checks, _names
from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.averages import average_of, heat_capacity_name, heat_capacity_series, series_of
from pimc_sampler.diagnostics.check import Series
from pimc_sampler.steps.pmm_langevin import PMMLangevin


class Quantity(NamedTuple):
    """The quantity that a study averages in each of its runs."""

    estimator: str
    is_heat_capacity: bool

    def averaged(self, trace: Trace) -> tuple[Series, ThermalAverage]:
        make = heat_capacity_series if self.is_heat_capacity else series_of
        series = make(trace, self.estimator)
        return series, average_of(trace, series)

    def __str__(self) -> str:
        return heat_capacity_name(self.estimator) if self.is_heat_capacity else self.estimator


class StepOptions(NamedTuple):
    replicas: int
    find_wells: bool
    target_accept: float
    step_size: float | None
    n_steps: int | None
    alpha: Any
    friction: float | None


def step_for(build: Any, wanted: Quantity, options: StepOptions, n_beads: int) -> Any:
    name = wanted.estimator
    _checks.one_of("heat_capacity", wanted.is_heat_capacity, (False, True))
    if not callable(build):
        raise TypeError(f"build={_checks.show(build)} is not a function from n_beads to a model.")
    model = build(n_beads)
    if not isinstance(model, pm.Model) or name not in model.named_vars:
        raise ValueError(
            f"build({n_beads}) must return a pm.Model that holds name={name!r}. For a heat "
            "capacity, name a TotalEnergy and pass heat_capacity=True."
        )
    if wanted.is_heat_capacity and name + _names.HEAT_TERMS not in model.named_vars:
        raise ValueError(f"heat_capacity=True, but name={name!r} is no TotalEnergy. Name one.")
    if not any(variable.type.shape[:1] == (n_beads,) for variable in model.free_RVs):
        raise ValueError(f"build({n_beads}) has no ring of {n_beads} beads. Pass it on as n_beads.")
    return PMMLangevin(model=model, **options._asdict())
