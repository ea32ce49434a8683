"""How replica exchange fared."""

from typing import NamedTuple

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.findings import Finding
from pimc_sampler.analysis.trace import Trace


class Ladder(NamedTuple):
    """Each array has a row for each chain."""

    ring: str
    round_trips: np.ndarray
    swap_rates: np.ndarray
    # The factors on the potential, for all replicas but the first.
    strengths: np.ndarray


def ladders_of(trace: Trace) -> list[Ladder]:
    found = []
    for key in map(str, trace.stats):
        if key.endswith(_names.REPLICAS):
            values = trace.stats[key].values
            rates, strengths = np.split(values[..., 1:], 2, axis=-1)
            name = key.removesuffix(_names.REPLICAS)
            found.append(Ladder(name, values[:, -1, 0], rates.mean(axis=1), strengths[:, -1]))
    return found


def about_ladders(trace: Trace) -> list[Finding]:
    return [
        Finding(
            f"The replicas of {ladder.ring!r} made no round trips in "
            f"{np.sum(ladder.round_trips == 0)} of {len(ladder.round_trips)} chains, so other "
            "wells may not have reached the draws. Raise tune and draws."
        )
        for ladder in ladders_of(trace)
        if np.any(ladder.round_trips == 0)
    ]
