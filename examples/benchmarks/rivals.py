"""The rivals that need an expert's hand: whitened NUTS, and tuned normal-mode dynamics."""

import warnings
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from rocket_fft import r2r_separable_hartley

import pimc_sampler as pimc


class Hartley(Op):
    """A real Fourier transform along the first axis that is its own inverse and transpose."""

    __props__ = ()

    def make_node(self, x: Any) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        spectrum = np.fft.fft(inputs[0], axis=0, norm="ortho")
        outputs[0][0] = spectrum.real + spectrum.imag

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [self(cotangents[0])]

    L_op = pullback


@register_funcify_default_op_cache_key(Hartley)
def _hartley_in_numba(op: Hartley, **kwargs: Any) -> Any:
    @numba_njit
    def hartley(x: np.ndarray) -> np.ndarray:
        out = np.empty(x.shape)
        r2r_separable_hartley(x, out, np.zeros(1, np.int64), len(x) ** -0.5, 1)
        return out

    return hartley


def whitened(model: pm.Model, name: str, beta: float, alpha: float) -> pm.Model:
    """The same measure, in Fourier modes that have unit variance in a well of curvature `alpha`."""
    beads = model.rvs_to_values[model["q"]]
    n_beads, *bead_shape = beads.type.shape
    frequencies = 2 * n_beads / beta * np.sin(np.pi * np.arange(n_beads) / n_beads)
    spread = (beta / n_beads * (frequencies**2 + alpha)).reshape(-1, *[1] * len(bead_shape)) ** -0.5
    graphs = [model.logp(), *model.replace_rvs_by_values([model[name]])]
    with pm.Model() as rewritten:
        ring = Hartley()(spread * pm.Flat("modes", shape=beads.type.shape))
        logp, estimator = graph_replace(graphs, {beads: ring})
        pm.Potential("action", logp)
        pm.Deterministic(name, estimator)
        pm.Deterministic("q centroid", ring.mean(axis=0))
        pm.Deterministic("q centroid²", ring.mean(axis=0) ** 2)
    return rewritten


@cache
def exact_value(module: Any, name: str, n_beads: int | None) -> float:
    """For one of the paper's systems."""
    return pimc.exact_average(
        module.potential,
        getattr(module, "observable" if name == "A" else name),
        beta=module.BETA,
        n_beads=n_beads,
        period=module.PERIOD,
        bead_shape=module.build(2)["q"].type.shape[1:],
    )


def quietly_averaged(idata: Any, name: str) -> pimc.ThermalAverage:
    """Benchmarks use short rings on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pimc.AccuracyWarning)
        return pimc.thermal_average(idata, name)


def tuned_normal_modes(
    model: pm.Model, name: str, exact: float, draws: int, longer: int = 16
) -> tuple[Any, str]:
    """`NormalModeLangevin` at the largest step whose bias is within the error bar of `draws`.

    Also its step and its bias, which comes from a run that is `longer` times as long. Draws
    are a unit of time apart.
    """
    for step_size in 0.8 / np.sqrt(2) ** np.arange(12):
        make = partial(pimc.NormalModeLangevin, step_size=step_size, n_steps=round(1 / step_size))
        try:
            idata = pimc.run(
                make(model=model),
                draws=longer * draws,
                tune=100,
                chains=1,
                random_seed=0,
                keep_beads=False,
                progressbar=False,
            )
            average = quietly_averaged(idata, name)
        except (pimc.UnstableStepError, ValueError):  # it blows up, or heats the ring
            continue
        if abs(average.mean - exact) < average.mcse * np.sqrt(longer):
            bias = (
                f"{100 * (average.mean / exact - 1):+.1f} ± {100 * abs(average.mcse / exact):.1f}%"
            )
            return make, f"Δt = {step_size:.2f}: {bias}"
    raise RuntimeError("No step size was small enough.")
