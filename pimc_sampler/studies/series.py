"""Several runs that belong to one study."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from rich.console import Console

from pimc_sampler import _checks, _names
from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.averages import average_of, heat_capacity_name, heat_capacity_series, series_of
from pimc_sampler.diagnostics.check import Finding, Series
from pimc_sampler.runs import pools
from pimc_sampler.runs.request import Request
from pimc_sampler.runs.run import launched
from pimc_sampler.steps.pmm_langevin import PMMLangevin


class Member(NamedTuple):
    # Both must be the same in every release, or stored studies would not resume.
    folder: str
    number: int
    make_step: Callable[[], Any]


@dataclass(frozen=True)
class RunSeries(Request):
    """One request for all of them. Each gets a seed and a folder of its own."""

    random_seed: Any

    def __post_init__(self) -> None:
        seed = self.random_seed
        if isinstance(seed, np.random.Generator):
            object.__setattr__(self, "random_seed", int(seed.integers(2**63)))
        elif seed is not None:  # as a Python int, which cannot overflow
            object.__setattr__(self, "random_seed", _checks.whole("random_seed", seed, 0))

    def run(self, members: Mapping[Any, Member]) -> dict[Any, Trace]:
        """An executor gets all of them at once."""
        traces = {}
        with ExitStack() as under_way:
            launches = {}
            for key, member in members.items():
                with pools.COMPILING:
                    step = member.make_step()
                launch = self.launch(member, step)
                if self.executor is None:
                    with launch as started:
                        traces[key] = self._finish(started, key, members)
                else:
                    launches[key] = under_way.enter_context(launch)
            traces |= {key: self._finish(x, key, members) for key, x in launches.items()}
        return traces

    def launch(self, member: Member, step: Any) -> Any:
        seed = None if self.random_seed is None else self.random_seed * 2**32 + member.number
        folder = None if self.folder is None else self.folder / member.folder
        is_scratch = self.is_scratch or folder is None
        return launched(
            step, replace(self, random_seed=seed, checkpoint=folder, is_scratch=is_scratch)
        )

    def say(self, text: str) -> None:
        if self.progressbar:
            Console().print(text, highlight=False, markup=False)

    def _finish(self, launch: Any, key: Any, members: Mapping[Any, Member]) -> Trace:
        self.say(f"Run {list(members).index(key) + 1} of {len(members)}: {members[key].folder}")
        return Trace(launch.finish(self.progressbar))


def distinct(found: Iterable[Finding]) -> list[str]:
    """Their texts. The same complaint comes with other figures from each run, and counts once."""
    texts = {"".join(filter(str.isalpha, x.text)): x.text for x in reversed(list(found))}
    return list(reversed(texts.values()))


class Quantity(NamedTuple):
    """What a study averages in each of its runs."""

    estimator: str
    is_heat_capacity: bool

    def averaged(self, trace: Trace) -> tuple[Series, ThermalAverage]:
        make = heat_capacity_series if self.is_heat_capacity else series_of
        series = make(trace, self.estimator)
        return series, average_of(trace, series)

    def __str__(self) -> str:
        return heat_capacity_name(self.estimator) if self.is_heat_capacity else self.estimator


def step_for(
    build: Callable[[int], pm.Model], wanted: Quantity, n_beads: int, **options: Any
) -> Any:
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
    return PMMLangevin(model=model, **options)
