import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.stats import norm

import pimc_sampler as pimc
from pimc_models import harmonic
from tests.support import (
    DISAGREEING,
    FEW_SAMPLES,
    QUIET,
    assert_within,
    average,
    evaluator,
    expecting,
    linear_coupling,
    sample,
)

EDGES = np.array([-3, -1.5, -1, -0.5, 0, 0.25, 0.5, 1, 2, 5, 6])


@pytest.fixture(scope="module")
def sampled():
    with pm.Model() as model:
        q = pimc.RingPolymer("q", harmonic.potential, beta=4.0, n_beads=8, dims="slice")
        pimc.Histogram("density", q, lambda x: x, bins=EDGES, dims="x")
    return model, sample(model, draws=1500, tune=300)


def density(n_beads):
    return np.diff(norm.cdf(EDGES, scale=np.sqrt(harmonic.exact(4.0, n_beads)))) / np.diff(EDGES)


def test_the_oscillators_density_and_its_bead_error(sampled):
    found = average(sampled[1], "density")
    assert np.all(abs(found.mean - density(8)) < 4 * found.mcse)
    assert np.all(found.mcse < 0.01)
    gap = density(8) - density(None)
    # The estimate is of first order, and claims a fifth.
    assert np.all(abs(found.bead_error - gap) < 4 * found.bead_mcse + 0.2 * abs(gap) + 1e-9)


@pytest.mark.long
def test_plots_and_the_report_draw_it(sampled, tmp_path):
    (axes,) = pimc.plot_distributions(sampled[1]).axes
    assert np.array_equal(axes.lines[0].get_xdata(), (EDGES[1:] + EDGES[:-1]) / 2)
    assert "Distributions" in pimc.report(sampled[1], tmp_path / "x.html").read_text("utf-8")
    assert len(az.summary(sampled[1], var_names=["~q"])) == len(EDGES) - 1


def test_a_variable_that_is_only_predicted(sampled):
    model, idata = sampled
    idata = idata.sel(draw=slice(200))
    with model.copy() as later:
        pimc.Observable("x2", later["q"], lambda x: x**2)
        options = {"var_names": ["x2"], "extend_inferencedata": True, "progressbar": False}
        pm.sample_posterior_predictive(idata, **options)
    with pytest.raises(KeyError, match="only in posterior_predictive"):
        pimc.thermal_average(idata, "x2")
    idata["posterior"]["x2"] = idata["posterior_predictive"]["x2"]
    assert_within(average(idata, "x2"), harmonic.exact(4.0, 8), precision=0.1)


def test_pooled_entries_edges_and_bad_values():
    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: pt.sum(x**2), beta=1.0, n_beads=2, bead_shape=(3,))
        pimc.Histogram("h", q, pt.sqrt, bins=[0, 1, 3])
        for bins in (10, [1], [0, 2, 1], [0, np.inf], [0, np.nan], "auto"):
            with pytest.raises((ValueError, TypeError), match="bins="):
                pimc.Histogram("bad", q, pt.sqrt, bins=bins)
    at = evaluator(model, ["h"])
    assert at(np.array([[0, 1, 9], [4, 16, 0.5]]))[0] == pytest.approx([2 / 6, 3 / 12])
    with np.errstate(invalid="ignore"):
        assert np.isnan(at(np.array([[0, 1, 9], [4, -1, 0.5]]))[0]).all()


@pytest.mark.in_numpy
@pytest.mark.parametrize("draw", [pm.sample, pimc.run])
@expecting(DISAGREEING, FEW_SAMPLES)
def test_dims_reach_the_trace(draw):
    with pm.Model(coords={"atom": ["H", "D"], "axis": ["x", "y", "z"]}):
        shape = {"bead_shape": (2, 3), "dims": ("bead", "atom", "axis")}
        q = pimc.RingPolymer("q", lambda x: pt.sum(x**2), beta=1.0, n_beads=4, **shape)
        pimc.KineticEnergy("K", q, per_atom=True)
        pimc.RadiusOfGyration("size", q, per_atom=True, dims="particle")
        pimc.Observable("x", q, lambda x: x, dims=(None, "axis"))
        pimc.ImaginaryTimeCorrelation("C", q, lambda x: x[0], dims=("tau", "axis"))
        options = QUIET if draw is pm.sample else {"progressbar": False}
        idata = draw(step=pimc.PMMLangevin(), draws=10, tune=10, chains=1, **options)
    dims = {name: x.dims[2:] for name, x in idata.posterior.data_vars.items()}
    assert dims == {
        "q": ("bead", "atom", "axis"),
        "K": ("atom",),
        "size": ("particle",),
        "x": ("x_axis0", "axis"),
        "C": ("tau", "axis"),
    }
    assert list(idata.posterior["tau"]) == [0, 0.25, 0.5, 0.75]
    assert "K[D]" in str(average(idata, "K"))


def test_the_dims_of_levels_and_of_a_box():
    with pm.Model() as model:
        options = {"beta": 1.0, "n_beads": 2, "dims": "bead", "marginalize": False}
        q = pimc.MultiLevelRingPolymer("q", linear_coupling, **options)
        pimc.Populations("p", q, dims="level")
        potential = pimc.pair_potential(lambda r: pt.exp(-r), box=4.0, cutoff=1.9)
        start = {"bead_shape": (2, 3), "initval": np.eye(2, 3)}
        atoms = pimc.RingPolymer("atoms", potential, beta=1.0, n_beads=2, **start)
        pimc.Cell("cell", atoms, dims=("edge", "axis"))
        pimc.Stress("stress", atoms, dims=("edge", "axis"))
        pimc.RadialDistribution("g", atoms, n_bins=5, dims="r")
    dims = {name: tuple(x) for name, x in model.named_vars_to_dims.items()}
    assert [dims[x] for x in ("q_levels", "p", "g")] == [("bead",), ("level",), ("r",)]
    assert dims["cell"] == dims["stress"] == ("edge", "axis")


@pytest.mark.parametrize("dims", ["bead", ("a", "a"), ("chain", "a"), ("a", 3), ("a", "three")])
def test_bad_dims_leave_the_model_as_it_was(dims):
    with pm.Model(coords={"three": range(3)}) as model:
        with pytest.raises(ValueError, match="dims="):
            pimc.RingPolymer("q", pt.sum, beta=1.0, n_beads=4, bead_shape=(2,), dims=dims)
        assert not model.named_vars
