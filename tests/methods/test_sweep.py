"""A hundred random potentials, each beside the exact solver."""

import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from tests.support import warnings_of

# Half the width of the region that holds the wells, by the number of coordinates.
REACH = {1: 6.0, 2: 3.2}


def potential_of(centres, stiffness, depths, barrier, kind):
    """Up to four parabolas, which flatten at the height of the barrier."""

    def potential(x):
        offsets = x - centres
        reach = REACH[x.type.shape[0]]
        if kind == "period":
            offsets = 2 * reach / np.pi * pt.sin(np.pi * offsets / (2 * reach))
        wells = depths - pt.sum(stiffness * offsets**2, axis=1) / 2
        outside = 0.0 if kind != "open" else pt.sum((x / (0.72 * reach)) ** 8) * 2
        return outside - pt.logaddexp(pt.logsumexp(wells), -barrier)

    return potential


def observable(x):
    return pt.sum(pt.sin(np.pi * x / REACH[x.type.shape[0]] + 0.4))


def settings_of(width, kind):
    reach = REACH[width]
    ends = {"period": {"period": 2 * reach}, "walls": {"bounds": (-0.7 * reach, 0.7 * reach)}}
    return {"beta": 1.0, "n_beads": 8, "mass": 1.0, "bead_shape": (width,), **ends.get(kind, {})}


@cache
def step_for(width, kind):
    with pm.Model() as model:
        data = [
            pm.Data(name, np.ones(shape))
            for name, shape in zip("ckdb", [(4, width), (4, width), 4, ()], strict=True)
        ]
        q = pimc.RingPolymer("q", potential_of(*data, kind), **settings_of(width, kind))
        pimc.Observable("A", q, observable)
        return model, pimc.PMMLangevin()


def random_constants(rng, width):
    count = rng.integers(1, 5)
    barrier = rng.uniform(1, 60)
    line = [[-3], [-1], [1], [3]]
    square = [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    centres = 1.3 * rng.permutation(line if width == 1 else square)
    centres += rng.uniform(-0.3, 0.3, centres.shape)
    stiffness = barrier * rng.uniform(0.6, 1.6, (4, width)) + rng.uniform(0.5, 4, (4, width))
    depths = np.where(np.arange(4) < count, rng.uniform(-3, 0, 4), -1e4)
    return centres, stiffness, depths - depths.max(), barrier


@pytest.mark.long
@pytest.mark.exhaustive
def test_no_average_is_silently_wrong():
    silent = []
    right = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        width = 1 + seed % 2
        kind = ["open", "open", "open", "period", "walls"][seed % 5]
        constants = random_constants(rng, width)
        model, step = step_for(width, kind)
        pm.set_data(dict(zip("ckdb", constants, strict=True)), model=model)
        idata = pimc.run(step, chains=2, cores=1, random_seed=seed, progressbar=False)
        result, complaints = warnings_of(pimc.thermal_average, idata, "A")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The grid is too")  # but finer than these runs
            exact = pimc.exact_average(
                potential_of(*constants, kind),
                observable,
                n_grid=32 if width == 2 else None,
                interval=(-REACH[width], REACH[width]) if kind == "open" else None,
                **settings_of(width, kind),
            )
        is_right = abs(result.mean - exact) <= 4.5 * result.mcse
        print(seed, kind, width, result, exact, complaints)
        # The exact value is for as many beads, so a warning about those is no excuse.
        complaints = [text for text in complaints if "too few beads" not in text]
        right += is_right and not any("well" in text for text in complaints)
        if not (is_right or complaints):
            silent.append((seed, result, exact))
    assert not silent and right >= 95
