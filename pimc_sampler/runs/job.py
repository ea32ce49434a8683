"""From `run`'s arguments to a job that any process can carry out, and its manifest."""

import json
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps
from pymc.util import get_state_from_generator, is_transformed_name
from pytensor.link.numba.linker import NumbaLinker

from pimc_sampler import _checks, _names
from pimc_sampler.runs.checkpoint import Manifest
from pimc_sampler.runs.layout import TIME_LABELS, Layout
from pimc_sampler.runs.request import generator_of
from pimc_sampler.sampler.protocol import Point, describe
from pimc_sampler.sampler.statistics import DrawBatch
from pimc_sampler.springs import Springs

_ARVIZ_NAMES = {
    "model_logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "tree_size": "n_steps",
}
_TIMES = ("date", "datetime", "datetime64", "timedelta", "timedelta64")


@dataclass
class Job:
    step: Any
    starts: list[Point]
    rng_states: list[Any]
    # The model's values, in the order of `input_names` -> the variables of a record.
    evaluate: Any
    input_names: list[str]
    # Each statistic of a record, as the number of its step method and its name there.
    stat_keys: list[tuple[int, str]]
    dropped_rings: dict[str, Springs]
    dtype: np.dtype
    tune: int
    draws: int
    folder: Path | None = None
    checkpoint_seconds: float = 60.0
    # Where chains leave their progress, and look for the word to stop.
    mailbox: Path | None = None
    # The calls that each chain may make, if it runs in another process or thread.
    most_calls: float = np.inf
    # Where a stored run's fields are among today's, if they differ.
    columns: list[int | None] | None = None
    # For each chain that goes on without a folder: its number of draws so far, and its state.
    resumed: dict[int, tuple[int, Any]] = field(default_factory=dict)

    def record(self, point: Point, stats: list[dict[str, Any]]) -> tuple[Any, ...]:
        values = self.evaluate(*[point[name] for name in self.input_names])
        return self._arranged((*values, *[stats[number][key] for number, key in self.stat_keys]))

    def fill(self, records: np.ndarray, draws: DrawBatch) -> None:
        """Fill in many draws' records at once, where the model's only variable is a ring."""
        evaluate = self.evaluate
        # PyTensor's checks on each call take longer than the estimators themselves.
        data = []
        maker = evaluate.maker
        if isinstance(maker.linker, NumbaLinker) and not maker.fgraph.update_mapping:
            data = [repeat(x.storage[0]) for x in evaluate.input_storage[1:]]
            evaluate = evaluate.vm.jit_fn
        values = zip(*map(evaluate, draws.beads, *data), strict=True)
        stats = draws.constants | draws.columns
        made = (*values, *[stats[key] for _, key in self.stat_keys])
        for name, column in zip(self.dtype.names or (), self._arranged(made), strict=True):
            records[name] = column

    def _arranged(self, made: tuple[Any, ...]) -> tuple[Any, ...]:
        if self.columns is None:
            return made
        blanks = (np.nan if self.dtype[n].base.kind == "f" else 0 for n in self.dtype.names or ())
        pairs = zip(self.columns, blanks, strict=True)
        return tuple(blank if column is None else made[column] for column, blank in pairs)


def complete_step(step: Any, model: pm.Model | None) -> tuple[Any, pm.Model]:
    """Make one step method for the whole model, with PyMC's choice for the variables left over."""
    given = list(step) if isinstance(step, list | tuple) else [step]
    if not given or not all(isinstance(one, BlockedStep | CompoundStep) for one in given):
        raise TypeError(f"step={_checks.show(step)} is not a step method. Pass PMMLangevin().")
    models = [describe(method).model for one in given for method in flatten_steps(one)]
    model = pm.modelcontext(next((x for x in (model, *models) if x is not None), None))
    with model:
        steps = instantiate_steppers(model, *assign_step_methods(model, given))
    return (CompoundStep(steps) if isinstance(steps, list) else steps), model


def plan(
    step: Any, model: pm.Model, draws: int, tune: int, chains: int, seed: Any, keep_beads: bool
) -> tuple[Job, Manifest]:
    # Seeds are dealt out as in pm.sample, so that one seed gives the same draws in both.
    rngs = generator_of(seed).spawn(chains)
    starters = make_initial_point_fns_per_chain(
        model=model, overrides=None, jitter_rvs=set(), chains=chains
    )
    starts = [start(rng.integers(2**30)) for start, rng in zip(starters, rngs, strict=True)]

    methods = flatten_steps(step)
    moved = {method.vars[0].name: describe(method).springs for method in methods}
    rings = {name: springs for name, springs in moved.items() if springs and not keep_beads}
    dropped = {*rings, *(name + _names.LEVELS for name in rings)}
    kept = (x for x in model.unobserved_value_vars if x.name not in dropped)
    variables = [x for x in kept if not is_transformed_name(x.name)]
    evaluate = compile_on_values(model, variables)
    input_names = [value.name for value in model.value_vars]
    first = evaluate(*map(starts[0].get, input_names))
    evaluate.trust_input = True

    pairs = zip(variables, first, strict=True)
    fields = [_field("posterior", x.name, value.dtype, value.shape) for x, value in pairs]
    stat_keys = []
    for number, method in enumerate(methods):
        for name, (dtype, shape) in method.stats_dtypes_shapes.items():
            if shape is not None and np.dtype(dtype).kind in "biuf" and name != "tune":
                # PyMC keeps only the last method's log density.
                if name == "model_logp" and method is not methods[-1]:
                    continue
                stat_keys.append((number, name))
                fields.append(_field("sample_stats", _ARVIZ_NAMES.get(name, name), dtype, shape))
    coords, dims = coords_and_dims_for_inferencedata(model)
    layout = Layout(fields, _plain(dims), _plain(coords))

    settings = {"random_seed": seed, "tune": tune, "chains": chains, "keep_beads": keep_beads}
    settings |= {"step": [_identify(method) for method in methods]}
    groups = {"constant_data": find_constants(model), "observed_data": find_observations(model)}
    constants = {
        f"{group}/{name}": np.asarray(value)
        for group, members in groups.items()
        for name, value in members.items()
    }
    # JSON has no dates. Beside the constants, they also come back to `load_run`.
    for dim, labels in coords.items():
        if pd.api.types.infer_dtype(labels) in _TIMES:
            times = pd.Index(labels)
            times = times if times.dtype.kind in "mM" else pd.to_datetime(times, utc=True)
            constants[TIME_LABELS + dim] = times.values
    rng_states = [get_state_from_generator(rng) for rng in rngs]
    recording = evaluate, input_names, stat_keys, rings, layout.dtype
    job = Job(step, starts, rng_states, *recording, tune, draws)
    return job, Manifest(layout, _plain(settings), [], constants, dict(coords))


def compile_on_values(model: pm.Model, graphs: list[Any], **options: Any) -> Any:
    options |= {"point_fn": False, "on_unused_input": "ignore"}
    return model.compile_fn(graphs, inputs=model.value_vars, **options)


def _field(group: str, name: str, dtype: Any, shape: Any) -> dict[str, Any]:
    stored = np.dtype(dtype).newbyteorder("<").str
    return {"group": group, "name": name, "dtype": stored, "shape": list(shape)}


def _identify(method: Any) -> dict[str, Any]:
    variables = [value.name for value in method.vars]
    return {"method": type(method).__name__, "vars": variables, **describe(method).options}


def _plain(value: Any) -> Any:
    """Convert a value to what will come back from JSON."""

    def convert(item: Any) -> Any:
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)

    return json.loads(json.dumps(value, default=convert))
