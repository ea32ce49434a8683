"""NumPyro and BlackJAX are called directly, to time their compilation apart from sampling."""

import time
from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pymc.util import is_transformed_name

from pimc_sampler.analysis.arviz_compat import from_groups
from pimc_sampler.studies.comparison.timed_runs import RunLength, TimedRun, TimeUp

# As many as PyMC tries.
_JITTERS = 10
# (key, start) -> state, and (state, key) -> state, (position, gradients taken).
_Sampler = tuple[Callable[..., Any], Callable[..., Any]]


def _numpyro(logp: Callable[[Any], Any], tune: int) -> _Sampler:
    import jax
    from numpyro.infer.hmc import hmc

    begin, advance = hmc(lambda x: -logp(x), algo="NUTS")

    def warm_up(key: Any, start: Any) -> Any:
        return jax.lax.fori_loop(0, tune, lambda _, x: advance(x), begin(start, tune, rng_key=key))

    def draw(state: Any, key: Any) -> Any:
        state = advance(state)
        return state, (state.z, state.num_steps)

    return warm_up, draw


def _blackjax(logp: Callable[[Any], Any], tune: int) -> _Sampler:
    import blackjax

    def warm_up(key: Any, start: Any) -> Any:
        return tuple(blackjax.window_adaptation(blackjax.nuts, logp).run(key, start, tune)[0])

    def draw(tuned: Any, key: Any) -> Any:
        state, settings = tuned
        state, about = blackjax.nuts(logp, **settings).step(key, state)
        return (state, settings), (state.position, about.num_integration_steps)

    return warm_up, draw


JAX_SAMPLERS = {"numpyro": _numpyro, "blackjax": _blackjax}


def require_jax_can_take(sampler: str, model: pm.Model) -> None:
    from pymc.sampling.jax import get_jaxified_graph

    parts = [x for x in model.unobserved_value_vars if x not in model.value_vars]
    terms = model.logp(sum=False)
    names = [x.name for x in (*model.basic_RVs, *model.potentials, *parts)]
    for name, graph in zip(names, (*terms, *parts), strict=True):
        try:
            get_jaxified_graph(model.value_vars, [graph])
        except NotImplementedError as error:
            raise ValueError(
                f"samplers holds {sampler!r}, but JAX cannot take {name!r} ({error}). It takes "
                "what is written in PyTensor alone. It takes no calculator, OpenMM system, "
                "pair_potential with a cutoff, ewald, several levels or identical particles, and "
                "no RadialDistribution or ImaginaryTimeCorrelation. For those, compare with "
                '"nutpie" or "nuts".'
            ) from None
    if discrete := [x.name for x in model.discrete_value_vars]:
        raise ValueError(f'samplers holds {sampler!r}, which cannot move {discrete}. Use "nuts".')


def with_jax(sampler: str, budget: RunLength, model: pm.Model) -> TimedRun:
    """A chain cannot be stopped, so the time limit is judged after each."""
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    began = time.perf_counter()
    logp = get_jaxified_graph(model.value_vars, [model.logp()])
    tune = 1000 if budget.tune is None else budget.tune
    warm_up, draw = JAX_SAMPLERS[sampler](lambda x: logp(*x)[0], tune)

    def sample(key: Any, state: Any) -> Any:
        return jax.lax.scan(draw, state, jax.random.split(key, budget.draws))[1]

    rng = np.random.default_rng(budget.random_seed)
    keys = jax.random.split(jax.random.PRNGKey(rng.integers(2**31)), (budget.chains, 2))
    starts = _starts(model, budget.chains, rng, lambda x: logp(*x)[0])
    compiled_warm_up = jax.jit(warm_up).lower(keys[0, 0], starts[0]).compile()
    warmed = jax.eval_shape(warm_up, keys[0, 0], starts[0])
    compiled_sample = jax.jit(sample).lower(keys[0, 1], warmed).compile()
    compile_time = time.perf_counter() - began

    spent = np.zeros(2)
    chains = []
    for (first, second), start in zip(keys, starts, strict=True):
        began = time.perf_counter()
        state = jax.block_until_ready(compiled_warm_up(first, start))
        warm = time.perf_counter()
        chains.append(jax.block_until_ready(compiled_sample(second, state)))
        spent += warm - began, time.perf_counter() - warm
        if spent.sum() > budget.seconds:
            raise TimeUp
    return TimedRun(_trace(model, chains), compile_time, *spent.tolist())


def _starts(
    model: pm.Model, count: int, rng: np.random.Generator, logp: Callable[[Any], Any]
) -> list[list[np.ndarray]]:
    """Jitter each chain's start as PyMC does, and again where the density is not finite."""
    jittered = make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs))
    starts = []
    for _ in range(count):
        tries = (jittered(seed) for seed in rng.integers(2**30, size=_JITTERS))
        points = (
            [x[y.name] for y in model.value_vars] for x in chain(tries, [model.initial_point()])
        )
        starts.append(next(x for x in points if np.isfinite(logp(x))))
    return starts


def _trace(model: pm.Model, chains: list[Any]) -> Any:
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    variables = [x for x in model.unobserved_value_vars if not is_transformed_name(x.name)]
    evaluate = jax.jit(jax.vmap(get_jaxified_graph(model.value_vars, variables)))
    columns = zip(*(evaluate(*positions) for positions, _ in chains), strict=True)
    posterior = {x.name: np.stack(column) for x, column in zip(variables, columns, strict=True)}
    stats = {"n_steps": np.stack([gradients for _, gradients in chains])}
    return from_groups({"posterior": _dataset(posterior), "sample_stats": _dataset(stats)})


def _dataset(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    axes = {name: [f"{name}_dim_{k}" for k in range(x.ndim - 2)] for name, x in arrays.items()}
    return xr.Dataset({name: (["chain", "draw", *axes[name]], x) for name, x in arrays.items()})
