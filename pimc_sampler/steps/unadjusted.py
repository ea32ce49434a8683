"""The paper compares with these untuned, biased dynamics, of one gradient for each step."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler.sampler import schemes
from pimc_sampler.sampler.protocol import Point, springs_of
from pimc_sampler.sampler.state import Draws, DrawSettings
from pimc_sampler.sampler.transition import Unadjusted
from pimc_sampler.springs import Springs
from pimc_sampler.steps import assembly
from pimc_sampler.steps.base import RingStep


class UnstableStepError(ValueError):
    """An unadjusted dynamics blew up. It needs a smaller `step_size`."""


class BaoabStep(RingStep):
    """A step that can run BAOAB without a test, in the `_scheme` that a subclass sets."""

    _scheme: schemes.Scheme

    def _assemble(self, springs: Springs) -> assembly.Assembled:
        plan = DrawSettings(self._dynamics_step(), self._settings["n_steps"], 1)
        make = partial(Unadjusted, scheme=self._scheme, plan=plan)
        return assembly.unadjusted(self._model, self._variable, self._ring, springs, make)

    def _dynamics_step(self) -> float:
        return self._settings["step_size"]

    def _stability_limit(self) -> float:
        return self._scheme.stability_limit

    def _require_stable(self, draws: Draws) -> None:
        if self._metropolis:
            return
        if draws.log["status"].any() or not draws.log["energy"].max() < self._tally.ceiling:
            raise self._instability()

    def _begin(self, point: Point) -> None:
        super()._begin(point)
        if not self._metropolis and self._dynamics_step() >= self._scheme.stability_limit:
            raise self._instability()

    def _instability(self) -> UnstableStepError:
        limit = self._stability_limit()
        step_size = self._settings["step_size"]
        theory = f" The springs alone need step_size < {limit:.4g}." if limit < np.inf else ""
        if reason := self._last_failure():
            theory += f" Its calculator failed ({reason})."
        return UnstableStepError(
            f"{type(self).__name__} blows up with step_size={step_size:g}.{theory} Use a smaller "
            "step_size, or PMMLangevin(), which finds its own."
        )


class _Unadjusted(BaoabStep):
    def _describe(self, springs: Springs, **options: Any) -> schemes.Scheme:
        raise NotImplementedError

    def _build(self, step_size: Any, n_steps: Any, beta: Any, mass: Any, **options: Any) -> None:
        springs = springs_of(self._model, self._variable, beta, mass)
        step_size = _checks.positive("step_size", step_size)
        n_steps = _checks.whole("n_steps", n_steps)
        if "friction" in options:
            options["friction"] = _checks.positive("friction", options["friction"])
        if "alpha" in options:
            alpha = _checks.per_coordinate("alpha", options["alpha"], springs.bead_shape)
            options["alpha"] = alpha.ravel()
        self._scheme = self._describe(springs, **options)
        self._compile(springs, step_size=step_size, n_steps=n_steps, **options)


class Langevin(_Unadjusted):
    """Lang: dq = p/m dt, dp = -(m L q + ∇V) dt - γ p dt + noise. Stable for Δt ω_max < 2.

    Parameters
    ----------
    vars, model
        The rings to move, by default all, and their model.
    step_size, n_steps
        Δt, and the steps in a draw.
    friction
        γ.
    beta, mass
        For a ring written by hand.
    """

    name = "langevin"

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float,
        n_steps: int = 1,
        friction: float = 1.0,
        beta: float | None = None,
        mass: ArrayLike | None = None,
        model: pm.Model | None = None,
    ) -> None:
        self._build(step_size, n_steps, beta, mass, friction=friction)

    def _describe(self, springs: Springs, **options: Any) -> schemes.Scheme:
        return schemes.langevin(springs, **options)


class _Shifted(_Unadjusted):
    """A dynamics built on L^α = L + α."""

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float,
        n_steps: int = 1,
        alpha: ArrayLike = 1.0,
        friction: float = 1.0,
        beta: float | None = None,
        mass: ArrayLike | None = None,
        model: pm.Model | None = None,
    ) -> None:
        self._build(step_size, n_steps, beta, mass, alpha=alpha, friction=friction)


class PLangevin(_Shifted):
    """pLang: Lang with its drift, force and friction each multiplied by (L^α)^-1.

    Parameters
    ----------
    vars, model, step_size, n_steps, beta, mass
        As for `Langevin`.
    alpha, friction
        The shift α in L^α = L + α, a squared frequency, and γ.
    """

    name = "p_langevin"

    def _describe(self, springs: Springs, **options: Any) -> schemes.Scheme:
        return schemes.preconditioned(springs, **options)


class MMLangevin(_Shifted):
    """mmLang: Lang with the mass matrix L^α.

    BAOAB is unchanged by v = (L^α)^-1 p, so its positions are those of pmmLang.

    Parameters
    ----------
    vars, model, step_size, n_steps, beta, mass
        As for `Langevin`.
    alpha, friction
        The shift α in L^α = L + α, a squared frequency, and γ.
    """

    name = "mm_langevin"

    def _describe(self, springs: Springs, **options: Any) -> schemes.Scheme:
        return schemes.mass_modified(springs, **options)


class OverdampedLangevin(_Unadjusted):
    """dq = -C (L q + ∇V/m) dt + √(2C / β_N m) dW, where C is (L^α)^-1 if `preconditioned`, or 1.

    The scheme is BAOAB at infinite friction: Euler's, with the mean of two successive noises.

    Parameters
    ----------
    vars, model, step_size, n_steps, beta, mass
        As for `Langevin`.
    preconditioned
        Which C to use.
    alpha
        The shift α in L^α = L + α, a squared frequency.
    """

    name = "overdamped_langevin"

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float,
        n_steps: int = 1,
        preconditioned: bool = True,
        alpha: ArrayLike = 1.0,
        beta: float | None = None,
        mass: ArrayLike | None = None,
        model: pm.Model | None = None,
    ) -> None:
        preconditioned = bool(preconditioned)
        self._build(step_size, n_steps, beta, mass, alpha=alpha, preconditioned=preconditioned)

    def _describe(self, springs: Springs, **options: Any) -> schemes.Scheme:
        if options["preconditioned"]:
            return schemes.mass_modified(springs, options["alpha"], np.inf)
        return schemes.langevin(springs, np.inf)

    def _dynamics_step(self) -> float:
        return (2 * self._settings["step_size"]) ** 0.5

    def _stability_limit(self) -> float:
        return self._scheme.stability_limit**2 / 2


class StagingLangevin(_Unadjusted):
    """Langevin dynamics in staging coordinates, with the springs propagated exactly.

    Parameters
    ----------
    vars, model, step_size, n_steps, beta, mass
        As for `Langevin`.
    setup
        "plain" runs at β_N. "optimal" is that of Liu, Li and Liu (2016): it runs at β, and damps
        each staging mode at its frequency √N / βħ.
    friction
        γ, on every coordinate that `setup` leaves to it.
    """

    name = "staging_langevin"

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float,
        n_steps: int = 1,
        setup: str = "plain",
        friction: float = 1.0,
        beta: float | None = None,
        mass: ArrayLike | None = None,
        model: pm.Model | None = None,
    ) -> None:
        _checks.one_of("setup", setup, ("plain", "optimal"))
        self._build(step_size, n_steps, beta, mass, friction=friction, setup=setup)

    def _describe(self, springs: Springs, **options: Any) -> schemes.Scheme:
        return schemes.staging(springs, options["friction"], options["setup"] == "optimal")


class NormalModeLangevin(_Unadjusted):
    """Path-integral molecular dynamics with the PILE-L thermostat, as i-PI and its peers run it.

    Parameters
    ----------
    vars, model, step_size, n_steps, beta, mass
        As for `Langevin`.
    propagator
        Moves the free ring by its Cayley transform ("cayley", BCOCB), which has no resonances, or
        by its "exact" rotation.
    friction
        γ, on the centroid.
    """

    name = "normal_mode_langevin"

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float,
        n_steps: int = 1,
        propagator: str = "cayley",
        friction: float = 1.0,
        beta: float | None = None,
        mass: ArrayLike | None = None,
        model: pm.Model | None = None,
    ) -> None:
        _checks.one_of("propagator", propagator, ("cayley", "exact"))
        self._build(step_size, n_steps, beta, mass, friction=friction, propagator=propagator)

    def _describe(self, springs: Springs, **options: Any) -> schemes.Scheme:
        return schemes.normal_mode(springs, options["friction"], options["propagator"] == "cayley")
