"""What steps learn before their chains start, so that all of those share it."""

from pathlib import Path

from pymc.step_methods.compound import flatten_steps
from rich.console import Console

from pimc_sampler._saved import State
from pimc_sampler.runs import files
from pimc_sampler.runs.job import Job
from pimc_sampler.sampler.protocol import describe


def learn_for(job: Job, is_needed: bool, shared: dict[int, State], shown: bool) -> None:
    """`shared` has what a study's earlier runs have learnt, and gains what this one does.

    It is not needed if every chain has its first draw already, and so a model of its own.
    """
    for number, method in enumerate(flatten_steps(job.step)):
        if (learn := describe(method).learn) is None:
            continue
        path = job.folder and job.folder / f"learnt-{number}.npz"
        if path and path.exists():
            shared[number] = files.read_arrays(path)
        if not (is_needed and job.tune):
            continue
        if shown and number not in shared:
            Console().print(f"Learning cheap forces for {method.vars[0].name}.", highlight=False)
        for state in learn(job.starts[0], shared.get(number)):
            shared[number] = state
            _store(path, state)


def _store(path: Path | None, state: State) -> None:
    if path:
        with files.refusing_unwritable(path.parent):
            files.replace_file(path, files.pack_arrays(state))
