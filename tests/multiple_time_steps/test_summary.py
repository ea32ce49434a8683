from types import SimpleNamespace

import numpy as np
import pytest

from pimc_sampler.methods.multiple_time_steps import summary
from pimc_sampler.methods.surrogates.model import Kind


@pytest.mark.parametrize(
    ("n_contracted", "n_inner", "without"), [(1, 2, "10.0"), (8, 2, "30.0"), (8, 0, "12.0")]
)
def test_the_cost_without_splitting_is_that_of_a_whole_draw(n_contracted, n_inner, without):
    """On the whole ring, its 12 forces are three trajectories of two steps."""
    record = summary.SplitRecord(
        summary.STORED_KINDS.index(Kind.OWN_TERMS), 0.3, 2.5, 2, n_contracted, n_inner, 1.0, 12.0
    )
    trace = SimpleNamespace(
        rings=[SimpleNamespace(name="q", springs=SimpleNamespace(n_beads=8))],
        stems=lambda suffix: ["q"],
        stats={"q" + summary.FORCE_SPLIT: SimpleNamespace(values=np.array([[record]]))},
    )
    assert summary.SplitForces.table(trace).rows[0][-2:] == ["12.0", without]
