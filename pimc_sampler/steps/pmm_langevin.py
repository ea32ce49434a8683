"""The main sampler."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler.sampler import schemes
from pimc_sampler.sampler.protocol import springs_of
from pimc_sampler.sampler.warmup import Fixed
from pimc_sampler.springs import Springs
from pimc_sampler.steps import assembly
from pimc_sampler.steps.unadjusted import BaoabStep

_MOST_REPLICAS = 256


class PMMLangevin(BaoabStep):
    """Preconditioned mass-modified Langevin dynamics (Lu, Lu and Zhou, arXiv:1811.10995).

        dq = v dt,   dv = -q dt - (L^α)^-1 ∇U dt - γ v dt + √(2γ (L^α)^-1 / β_N) dW

    A step costs one gradient and two FFTs. By default a Metropolis test removes the time-step
    bias, warm-up tunes every setting that is not given, and each draw carries what
    `thermal_average` needs for its control variates and its bead error.

    Parameters
    ----------
    vars, model
        The rings to move, by default all, and their model.
    metropolis
        False gives the paper's scheme, with an O(step_size²) bias. It needs `step_size`, and
        `n_steps`, `alpha` and `friction` are then 1 unless given.
    step_size
        Δt, in units where a mode that α matches has period 2π.
    n_steps
        Steps in a draw.
    alpha
        The shift α in L^α = L + α, a squared frequency. Shaped like a ring's `mass`.
    friction
        γ, for every mode. By default each mode gets its own. Above 12 atoms it acts on the
        centroid alone, and the other modes get a new velocity in each trajectory, unless
        `step_size` or `n_steps` is given too.
    target_accept
        The acceptance rate that warm-up aims for. It is higher if the longest useful step allows.
    find_wells
        For a PyTensor potential of up to 600 coordinates, warm-up looks for other wells, and the
        chain jumps between them. False keeps it in the basin where it starts.
    replicas
        Each chain runs this many copies of the ring in ever weaker potentials, which trade places.
        That finds wells in any system, for as many times the forces.
    beta, mass
        For a ring written by hand, with beads on its first axis.
    """

    name = "pmm_langevin"

    def __init__(
        self,
        vars: Any = None,
        *,
        metropolis: bool = True,
        step_size: float | None = None,
        n_steps: int | None = None,
        alpha: ArrayLike | None = None,
        friction: float | None = None,
        target_accept: float = 0.8,
        beta: float | None = None,
        mass: ArrayLike | None = None,
        model: pm.Model | None = None,
        find_wells: bool = True,
        replicas: int = 1,
    ) -> None:
        _checks.one_of("find_wells", find_wells, (False, True))
        replicas = _checks.whole("replicas", replicas, most=_MOST_REPLICAS)
        if replicas > 1 and not metropolis:
            raise ValueError(f"{replicas=} needs exact chains, but metropolis=False. Drop one.")
        springs = springs_of(self._model, self._variable, beta, mass)
        if _checks.positive("target_accept", target_accept) >= 1:
            raise ValueError(f"target_accept={target_accept} cannot be met. Give a rate below 1.")
        if not metropolis:
            if step_size is None:
                raise ValueError(
                    "step_size=None, but metropolis=False tunes nothing. Give one, such as 0.25."
                )
            n_steps = 1 if n_steps is None else n_steps
            alpha = 1.0 if alpha is None else alpha
            friction = 1.0 if friction is None else friction
        self._metropolis = bool(metropolis)
        fixed = Fixed(
            None if step_size is None else _checks.positive("step_size", step_size),
            None if n_steps is None else _checks.whole("n_steps", n_steps),
            None if alpha is None else _checks.per_coordinate("alpha", alpha, springs.bead_shape),
            None if friction is None else _checks.positive("friction", friction),
            float(target_accept),
        )
        searching = {"find_wells": bool(find_wells), "replicas": replicas}
        self._compile(springs, metropolis=self._metropolis, **fixed._asdict(), **searching)

    def _assemble(self, springs: Springs) -> assembly.Assembled:
        if self._metropolis:
            return assembly.exact(self._model, self._variable, self._ring, springs, self._settings)
        alpha = self._settings["alpha"].ravel()
        friction = self._settings["friction"]
        self._scheme = schemes.mass_modified(springs, alpha, friction)
        setup, transition, recorders = super()._assemble(springs)
        transition.settings = {"alpha": float(np.exp(np.log(alpha).mean())), "friction": friction}
        return setup, transition, recorders
