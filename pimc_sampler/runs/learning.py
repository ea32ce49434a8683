"""What steps learn before their chains start, so that all of those share it."""

import time

from pymc.step_methods.compound import flatten_steps
from rich.console import Console

from pimc_sampler.runs import files
from pimc_sampler.runs.job import Job
from pimc_sampler.runs.request import Request
from pimc_sampler.sampler.protocol import describe


def learn_for(job: Job, is_needed: bool, request: Request) -> None:
    """Learn until the request's deadline, and add to what its study's earlier runs have learnt."""
    # It is not needed if every chain has its first draw already, and so a model of its own.
    shared = request.learnt
    for number, method in enumerate(flatten_steps(job.step)):
        if (learn := describe(method).learn) is None:
            continue
        path = job.folder and job.folder / f"learnt-{number}.npz"
        if path and path.exists():
            shared[number] = files.read_arrays(path)
        if not (is_needed and job.tune):
            continue
        if request.progressbar and number not in shared:
            Console().print(f"Learning cheap forces for {method.vars[0].name}.", highlight=False)
        for state in learn(job.starts[0], shared.get(number)):
            shared[number] = state
            if path:
                files.store_arrays(path, state)
            if time.monotonic() >= request.deadline:
                return
