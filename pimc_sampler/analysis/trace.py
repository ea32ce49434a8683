"""Reading a trace: its rings, its estimators and its signs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis import arviz_compat
from pimc_sampler.ring.actions import ACTIONS, Action, Trotter
from pimc_sampler.ring.paths import PATHS, Closed, Path
from pimc_sampler.ring.plan import Plan, plan_for
from pimc_sampler.springs import Springs


@dataclass(frozen=True)
class RingRecord:
    """A ring as its trace describes it. `beads` is None if they were not kept."""

    name: str
    path: Path
    action: type[Action]
    n_levels: int
    units: list[str]
    beads: np.ndarray | None
    # Per chain and coordinate: a count, the mean stretch, and the centroid's mean and variance.
    moments: np.ndarray | None
    # Whether a term acts on its centroid.
    is_biased: bool
    # The plan that it was sampled by. For another sampler's trace, this follows from its size.
    plan: Plan

    @property
    def springs(self) -> Springs:
        return self.path.springs

    @property
    def error_powers(self) -> tuple[int, int]:
        """The powers of 1/N in the leading error, and in the next."""
        return self.path.error_powers or self.action.error_powers


class Trace:
    def __init__(self, idata: Any) -> None:
        self.posterior = arviz_compat.group(idata, "posterior")
        self.stats = arviz_compat.group(idata, "sample_stats")
        self._constants = arviz_compat.group(idata, "constant_data")
        self._predicted = list(arviz_compat.group(idata, "posterior_predictive"))
        described = _stems(self._constants, _names.SETTINGS_DATA)
        self.rings = [self._read_ring(name) for name in described]
        # nutpie.sample keeps no constants, which leaves only the names to go by.
        variables: Any = self.posterior.items()
        along_beads = [name for name, x in variables if name + _names.BEAD_DIM in x.dims]
        signed = [] if described else _stems(self.posterior, _names.SIGN)
        along_beads += [x for x in signed if x in self.posterior]
        self.ring_names = list(dict.fromkeys(described + along_beads))

    def _read_ring(self, name: str) -> RingRecord:
        def constant(suffix: str) -> Any:
            return self.constant(name + suffix)

        *_, n_levels, code = constant(_names.SETTINGS_DATA)[: len(_names.SETTINGS)]
        if code not in [kind.code for kind in PATHS] + [kind.code for kind in ACTIONS]:
            raise ValueError(
                f"The trace's ring {name!r} has a path or an action with the code {code:g}, which "
                "this release does not know. Upgrade pimc-sampler, or import what defines it."
            )
        kind = next((x for x in reversed(PATHS) if x.is_in(constant)), Closed)
        action = next((kind for kind in ACTIONS if kind.code == code), Trotter)
        path = kind.read(constant)
        plan = plan_for(path.springs)
        for label, choice in self._labelled(name + _names.PLAN).items():
            plan = plan._replace(**{label: bool(choice)}) if label in plan._fields else plan
        return RingRecord(
            name,
            path,
            action,
            int(n_levels),
            list(self._labelled(name + _names.UNITS_DATA)),
            self.posterior[name].values if name in self.posterior else None,
            constant(_names.MOMENTS_DATA),
            constant(_names.CENTROID_DATA) is not None,
            plan,
        )

    def constant(self, name: str) -> Any:
        return arviz_compat.constant(self._constants, name)

    @property
    def n_draws(self) -> int:
        return int(self.posterior.sizes["draw"])

    @property
    def ensemble(self) -> str | None:
        """Whether a periodic box has constant volume or pressure, in words. None without a box."""
        if _stems(self._constants, _names.PRESSURE_DATA):
            return "constant pressure"
        return "constant volume" if _stems(self._constants, _names.BOX) else None

    @property
    def error_powers(self) -> tuple[int, int]:
        """The powers of 1/N in the bead error of the ring whose error falls most slowly."""
        return min(ring.error_powers for ring in self.rings)

    @property
    def follows_powers(self) -> bool:
        return all(ring.path.follows_powers for ring in self.rings)

    def stems(self, suffix: str) -> list[str]:
        """List the names that come before `suffix`, among the statistics that end in it."""
        return _stems(self.stats, suffix)

    def _labelled(self, name: str) -> dict[str, float]:
        if name not in self._constants:
            return {}
        labels = map(str, self._constants[name + "_label"].values)
        return dict(zip(labels, self._constants[name].values, strict=True))

    def unit(self, name: str) -> str | None:
        return next(iter(self._labelled(name + _names.UNIT_DATA)), None)

    def values(self, name: str) -> np.ndarray:
        if name not in self.posterior and name in self._predicted:
            raise KeyError(
                f"name={name!r} is only in posterior_predictive, and averages are taken from the "
                f"posterior. If it is an estimator that you added after sampling, copy it there: "
                f'idata["posterior"][{name!r}] = idata["posterior_predictive"][{name!r}]. For '
                "a bead error and a tighter error bar, add it to the model before you sample."
            )
        if name not in self.posterior:
            raise KeyError(
                f"name={name!r} is not in the trace, which holds {list(self.posterior)}. "
                "Add it to the model as an Observable before sampling."
            )
        return np.asarray(self.posterior[name].values, dtype=np.float64)

    def labels(self, name: str) -> tuple[np.ndarray, ...]:
        """Give the coordinates along each of an estimator's own axes."""
        return tuple(self.posterior[name][dim].values for dim in self.posterior[name].dims[2:])

    def statistic(self, name: str) -> np.ndarray | None:
        """A statistic that goes with the draws, if it is whole and they were not picked by hand."""
        if name not in self.stats or not self._is_as_sampled:
            return None
        values = self.stats.variables[name].values
        return values if np.isfinite(values).all() else None

    @cached_property
    def _is_as_sampled(self) -> bool:
        alike = all(np.array_equal(self.stats[x], self.posterior[x]) for x in ("chain", "draw"))
        return alike and len(np.unique(np.diff(self.posterior["draw"]))) <= 1

    @property
    def estimators(self) -> list[str]:
        """The variables that a user asked for, as opposed to rings and their bookkeeping."""
        suffixes = ("", _names.SIGN, _names.LEVELS, _names.LOG_VOLUME, _names.CELL_SHAPE)
        hidden = {ring + suffix for ring in self.ring_names for suffix in suffixes}
        hidden |= {f"{name}{_names.HEAT_TERMS}" for name in self.posterior}
        hidden |= {str(name) for name in self.posterior if _names.AUXILIARY in str(name)}
        return [str(name) for name in self.posterior if name not in hidden]

    @cached_property
    def signs(self) -> np.ndarray | None:
        """Give each draw's true weight over its sampled one, or None if that is 1 for all."""
        return self._signs_of([x.name for x in self.rings if x.n_levels or x.path.parity < 0])

    @property
    def level_signs(self) -> np.ndarray | None:
        """The part of `signs` that changes only where the weight is zero."""
        return self._signs_of([ring.name for ring in self.rings if ring.n_levels])

    def _signs_of(self, signed: list[str]) -> np.ndarray | None:
        for name in signed:
            if name + _names.SIGN not in self.posterior:
                raise KeyError(
                    f"The trace lacks {name + _names.SIGN!r}, without which a multi-level or "
                    "fermionic average can be wrong. Include it in var_names when sampling."
                )
        if not self.rings:
            signed = [name for name in self.ring_names if name + _names.SIGN in self.posterior]
        signs = np.prod([self.values(name + _names.SIGN) for name in signed], axis=0)
        return signs if np.any(signs != 1) else None


def _stems(dataset: Any, suffix: str) -> list[str]:
    return [name.removesuffix(suffix) for name in dataset if name.endswith(suffix)]
