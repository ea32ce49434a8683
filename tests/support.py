"""The harness that every statistical test goes through."""

import warnings

import numpy as np
import pymc as pm
import pytest
from pymc.pytensorf import compile as compile_graph

import pimc_sampler as pimc
from pimc_sampler.graphs.bead_functions import NUMPY_MODE

# From powers of the transfer matrix on a Fourier grid; tests/exact reproduces them.
PAPER_1D = {32: 0.0885876, 64: 0.0960071, 128: 0.0980393, 1024: 0.0987227, None: 0.0987336}
PAPER_2D = {32: 0.0854044, 64: 0.0882360, 128: 0.0887142, None: 0.0888156}
TWO_LEVEL = {
    "diagonal": {32: 0.8426671, 64: 0.8414174, 128: 0.8411000, None: 0.8409937},
    "off_diagonal": {32: -0.8194592, 64: -0.8178298, 128: -0.8174148, None: -0.8172758},
    "population": {32: 0.6166025, 64: 0.6173882, None: 0.6176543},
}
QUIET = {"progressbar": False, "compute_convergence_checks": False}
# How some warnings start.
FEW_BEADS = "The ring .* has too few beads"
FEW_SAMPLES = ".* has only .* effective samples"
DISAGREEING = "The chains disagree"
DIVERGENT = r"\d+ draws had a divergent"
NEGATIVE = ".* of the draws have a negative weight"
RELAXING = "The system is still relaxing"
UNADJUSTED = "The dynamics is unadjusted"
WALL = "The potential of .* has a wall"


def expecting(*starts):
    """Mark a test whose input rightly gets the warnings that start so."""
    return pytest.mark.filterwarnings(*(f"ignore:{start}" for start in starts))


def linear_coupling(x):
    return [[x**2 / 2, x], [x, x**2 / 2 + 0.5]]


def three_levels(x):
    return [
        [(x + 1) ** 2 / 2, 0.5, 0.0],
        [0.5, x**2 / 2 + 0.3, 0.5],
        [0.0, 0.5, (x - 1) ** 2 / 2 + 0.1],
    ]


def sample(model, step=None, **options):
    options = {"chains": 4, "cores": 1, "random_seed": 1, **QUIET, **options}
    with model:
        return pm.sample(step=step or pimc.PMMLangevin(), **options)


def average(idata, name, **options):
    """Rings here are short on purpose. Any other warning is a false alarm, and fails the test."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", FEW_BEADS)
        return pimc.thermal_average(idata, name, **options)


def chain_gradients(idata):
    """Those of each draw that cast no ray. The first is left out, since it scans the potential."""
    stats = idata.sample_stats.isel(draw=slice(1, None))
    return stats["n_steps"].values[stats["q_pimc_ray"].values[..., 1] <= 0]


def warnings_of(function, *arguments, **options):
    """Its result, and the text of its accuracy warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, [str(x.message) for x in caught if x.category is pimc.AccuracyWarning]


def complaints(idata, name):
    return warnings_of(pimc.thermal_average, idata, name)[1]


def refusal(idata, name, function=pimc.thermal_average):
    with pytest.raises(ValueError) as caught:
        function(idata, name)
    return str(caught.value)


def assert_within(result, exact, precision=0.05, bias=0.0):
    """Within 4 standard errors, and with an error bar small enough for that to mean something."""
    assert np.all(abs(result.mean - np.asarray(exact)) <= 4 * result.mcse + bias), (result, exact)
    assert np.all(result.mcse <= precision * np.abs(exact)), (result, exact)
    assert np.all(result.r_hat < 1.05), result


def assert_matches(idata, name, exact, **options):
    """With control variates and without, since they could hide a fault of the chain."""
    for control_variates in (True, False):
        assert_within(average(idata, name, control_variates=control_variates), exact, **options)


def evaluator(model, outputs, mode=NUMPY_MODE):
    """Model variables or graphs, as a function of the model's values. It compiles nothing."""
    graphs = model.replace_rvs_by_values([model[x] if isinstance(x, str) else x for x in outputs])
    return compile_graph(model.value_vars, graphs, mode=mode, on_unused_input="ignore")


def dense_springs(n_beads, beta, hbar=1.0):
    """The paper's matrix L."""
    shift = np.roll(np.eye(n_beads), 1, axis=0)
    return (2 * np.eye(n_beads) - shift - shift.T) * (n_beads / beta / hbar) ** 2


def finite_difference(function, x, h=1e-6):
    steps = h * np.eye(x.size).reshape(x.size, *x.shape)
    return np.reshape([(function(x + s) - function(x - s)) / (2 * h) for s in steps], x.shape)
