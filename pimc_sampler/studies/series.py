"""Several runs that belong to one study."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rich.console import Console

from pimc_sampler import _checks
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.runs import pools
from pimc_sampler.runs.run import launched


class Member(NamedTuple):
    # Both must be the same in every release, or stored studies would not resume.
    folder: str
    number: int
    make_step: Callable[[], Any]


@dataclass(frozen=True)
class Series:
    """The fields are `run`'s arguments."""

    draws: int
    tune: int
    chains: int | None
    cores: int | None
    random_seed: int | None
    checkpoint: str | Path | None
    executor: Any
    progressbar: bool

    def __post_init__(self) -> None:
        if self.random_seed is not None:
            _checks.whole("random_seed", self.random_seed, 0)

    def run(self, members: Mapping[Any, Member]) -> dict[Any, Trace]:
        """An executor gets all of them at once."""
        traces = {}
        with ExitStack() as under_way:
            launches = {}
            for key, member in members.items():
                with pools.COMPILING:
                    step = member.make_step()
                seed = (
                    None if self.random_seed is None else self.random_seed * 2**32 + member.number
                )
                folder = None if self.checkpoint is None else Path(self.checkpoint) / member.folder
                launch = launched(
                    step, self.draws, self.tune, self.chains, self.cores, seed, folder, 60,
                    self.executor, False, None,
                )  # fmt: skip
                if self.executor is None:
                    with launch as started:
                        traces[key] = self._finish(started, key, members)
                else:
                    launches[key] = under_way.enter_context(launch)
            traces |= {key: self._finish(x, key, members) for key, x in launches.items()}
        return traces

    def _finish(self, launch: Any, key: Any, members: Mapping[Any, Member]) -> Trace:
        if self.progressbar:
            place = list(members).index(key) + 1
            Console().print(
                f"Run {place} of {len(members)}: {members[key].folder}", highlight=False
            )
        return Trace(launch.finish(self.progressbar))
