import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from tests.support import sample


@pytest.mark.long
@pytest.mark.parametrize("n_beads", [1, 8])
def test_the_step_follows_an_alpha_that_falls_late_in_warm_up(n_beads):
    """A stiff mode along no axis makes α erratic. A step that lags it is unstable for that mode."""

    def potential(x):
        return pt.sum(x**2) / 200 + 400 * pt.sum(x) ** 2 / 12

    with pm.Model() as model:
        pimc.RingPolymer("q", potential, beta=1.0, n_beads=n_beads, bead_shape=(6,))
    stats = sample(model, chains=12, draws=500).sample_stats
    assert stats["diverging"].mean("draw").max() < 0.01
    assert stats["acceptance_rate"].mean("draw").min() > 0.7
