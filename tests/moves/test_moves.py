import itertools

import numpy as np
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic, two_level
from pimc_sampler.measure.variables import ring_of
from pimc_sampler.moves import BEAD_MOVES
from pimc_sampler.moves.surface_hops import SurfaceHops
from tests.moves.harness import assert_exact, with_ratio
from tests.support import assert_matches, dense_springs, sample
from tests.test_docs import ROOT, snippets


@pytest.fixture
def breathing():
    scope = {}
    exec(snippets(ROOT / "docs/extending.md")[0], scope)
    yield scope["Breathing"]
    BEAD_MOVES.remove(scope["Breathing"])


def test_the_manuals_move_is_exact_unless_broken(breathing):
    precision = 5 / 8 * (dense_springs(8, 5.0) + np.eye(8))
    rings = np.random.default_rng(1).multivariate_normal(
        np.zeros(8), np.linalg.inv(precision), 2000
    )
    move = breathing(ring_of(harmonic.build(8)["q"]))
    arguments = (rings, lambda q: -q @ precision @ q / 2, lambda q: [q.mean(), q.std()])
    assert_exact(move, *arguments)
    with pytest.raises(AssertionError, match="drifts"):
        assert_exact(with_ratio(move, lambda ratio: ratio / 2), *arguments)


def test_a_registered_move_is_made_by_the_sampler(breathing):
    model = harmonic.build(8)
    idata = sample(model)
    assert 0.3 < idata.sample_stats["breathing_rate"].mean() < 0.9
    assert_matches(idata, "q2", harmonic.exact(5.0, 8))
    crawling = sample(model, pimc.PMMLangevin(step_size=1e-9, model=model), draws=20, tune=9)
    assert np.ptp(crawling.posterior["q"].values[0].std(axis=1)) > 0.01


def test_surface_hops_are_exact_unless_broken():
    rng = np.random.default_rng(1)
    log_weights = rng.normal(size=(4, 3, 3))
    states = np.array(list(itertools.product(range(3), repeat=4)))
    weights = np.exp(log_weights[np.arange(4), states, np.roll(states, -1, axis=1)].sum(axis=1))
    samples = rng.choice(states, 2000, p=weights / weights.sum())
    move = SurfaceHops(ring_of(two_level.build(4, marginalize=False)["q"]))
    assert_exact(move, samples, lambda _: log_weights, lambda levels: levels)
    with pytest.raises(AssertionError, match="drifts"):
        assert_exact(move, samples, lambda _: log_weights / 2, lambda levels: levels)
