import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.gradient import disconnected_grad

from pimc_models import morse_oh, neon, paper_2d, water
from pimc_sampler.graphs.continuity import is_continuous
from tests.steps.test_pymc_citizen import Square

CONTINUOUS = {
    "Morse": lambda x: morse_oh.potential(x[0, 0]),
    "wells": lambda x: paper_2d.potential(x[0]),
    "water": water.potential,
    "Lennard-Jones": lambda x: neon.lennard_jones(x[0, 0]),
    "Kratzer": lambda x: (1 - 2 / x[0, 0]) ** 2,
    "norm": lambda x: pt.exp(-1 / pt.linalg.norm(x[1] - x[0])),
    "kink": lambda x: pt.sum(abs(x)) + pt.maximum(x[0, 0], 0) ** 2 + x.max(),
    "quadratic form": lambda x: x[0] @ np.eye(3) @ x[1],
    "fixed choice": lambda x: pt.switch(np.eye(3) > 0, x, 2 * x).sum(),
    "constant": lambda x: pt.as_tensor(1.0) * x.shape[0],
}
MAY_BE_DISCONTINUOUS = {
    "comparison": lambda x: 3.0 * (x[0, 0] > 0),
    "switch": lambda x: pt.switch(x[0, 0] > 0, x[0, 0], np.inf),
    "sign": lambda x: pt.sign(x).sum(),
    "floor": lambda x: pt.floor(x).sum(),
    "remainder": lambda x: (x % 2).sum(),
    "branch cut": lambda x: pt.arctan2(x[0, 0], x[0, 1]),
    "arctan of a ratio": lambda x: pt.arctan(x[0, 0] / x[0, 1]),
    "tanh of a pole": lambda x: pt.tanh(x[0, 0] ** -1),
    "sign by abs": lambda x: x[0, 0] / abs(x[0, 0]),
    "sign by a root": lambda x: x[0, 0] * (x[0, 0] ** 2) ** -0.5,
    "sign by a norm": lambda x: x[0, 0] / pt.sqrt(pt.sum(x[0, :1] ** 2)),
    "table": lambda x: pt.as_tensor(np.arange(9.0))[x[0, 0].astype("int64")],
    "argmin": lambda x: x[0][pt.argmin(x[1])],
    "single precision": lambda x: x.astype("float32").sum(),
    "a gradient that is not one": lambda x: (x * disconnected_grad(x)).sum(),
    "a user's Op": lambda x: Square()(x).sum(),
}


@pytest.mark.parametrize("name", CONTINUOUS | MAY_BE_DISCONTINUOUS)
def test_verdict(name):
    x = pt.tensor(dtype="float64", shape=(3, 3))
    assert is_continuous((CONTINUOUS | MAY_BE_DISCONTINUOUS)[name](x), x) == (name in CONTINUOUS)


def test_the_gradient_of_a_kink_jumps():
    x = pt.dscalar()
    assert is_continuous(pt.grad(pt.exp(-10 * x**2), x), x)
    for kinked in (abs(x), pt.maximum(x, 0), pt.sqrt(x**2)):
        assert not is_continuous(pt.grad(kinked, x), x)
