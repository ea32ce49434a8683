"""What a model knows of its ring and its estimators survives `clone_model` and `pm.do`."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.model.fgraph import clone_model

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler.estimators.recording import recipes_of
from pimc_sampler.graphs.continuity import is_continuous
from pimc_sampler.graphs.notes import Note
from pimc_sampler.ring.paths.base import SEAM
from pimc_sampler.ring.variables import action_of
from tests.support import assert_matches, average, evaluator, sample, warnings_of

TRANSFORMS = {
    "clone": clone_model,
    "do": lambda model: pm.do(model, {"k": 4.0}),
    "twice": lambda model: clone_model(pm.do(model, {"k": 4.0})),
    "pickled": lambda model: cloudpickle.loads(cloudpickle.dumps(clone_model(model))),
}


def oscillator(**options):
    with pm.Model() as model:
        k = pm.Data("k", 1.0)
        q = pimc.RingPolymer("q", lambda x: k * x**2 / 2, beta=5.0, n_beads=32, **options)
        pimc.KineticEnergy("K", q)
        pimc.Observable("kx2", q, lambda x: k * x**2)
        pm.Deterministic("twice", 2 * model["K"])
    return model


@pytest.fixture(params=TRANSFORMS.values(), ids=TRANSFORMS)
def transform(request):
    return request.param


def test_the_virial_still_refuses_a_foreign_term(transform):
    with transform(oscillator()) as model:
        pm.Potential("stiffer", -pt.sum(model["q"] ** 2))
        with pytest.raises(ValueError, match=r"'K' sees only the potential.*stiffer"):
            pimc.PMMLangevin()


def test_recipes_read_the_data_of_the_new_model(transform):
    with transform(oscillator()) as model:
        pm.set_data({"k": 9.0})
        recipes = recipes_of(model, model["q"])
        rebuilt = recipes["kx2"].build(action_of(model["q"]), model["q"], None)
    assert recipes.keys() == {"K", "kx2"}
    assert evaluator(model, [rebuilt, "kx2"])(np.ones(32)) == pytest.approx([9.0, 9.0])
    assert recipes["kx2"].operator.at(np.array(1.0)) == 9.0


def test_a_seam_stays_known(transform):
    model = transform(oscillator(period=20.0))
    logp = model.logp()
    assert is_continuous(logp, model.value_vars[0], ignoring=[SEAM])
    assert not is_continuous(logp, model.value_vars[0])


def test_no_note_is_compiled():
    function = evaluator(model := oscillator(period=20.0), [model.logp(), "K", "kx2"])
    assert not any(isinstance(node.op, Note) for node in function.maker.fgraph.apply_nodes)


@pytest.mark.long
def test_a_changed_model_keeps_its_control_variates_and_bead_errors():
    idata = sample(pm.do(oscillator(), {"k": 4.0}), draws=5000)
    exact = 2 * harmonic.exact(10.0, 32)
    assert_matches(idata, "kx2", exact)
    result = average(idata, "kx2")
    assert result.mcse < average(idata, "kx2", control_variates=False).mcse / 3
    assert result.bead_error == pytest.approx(exact - 2 * harmonic.exact(10.0), rel=0.2)


@pytest.mark.exhaustive
@pytest.mark.long
def test_an_isotope_effect_reads_the_data_of_the_model_that_it_is_given():
    home = oscillator()
    model = pm.do(home, {"k": 4.0})
    options = {"random_seed": 1, "cores": 1, "progressbar": False}

    def log_z(k, mass):
        squares = (2 * 32 / 5 * np.sin(np.pi * np.arange(32) / 32)) ** 2
        return -np.log(squares + k / mass).sum() / 2

    found = warnings_of(pimc.isotope_effect, model["q"], 2.0, model=model, **options)[0]
    assert abs(found.mean - (log_z(4, 2) - log_z(4, 1))) < 4 * found.error + 1e-4
    with pytest.raises(ValueError, match="Pass that model as model="):
        pimc.isotope_effect(model["q"], 2.0, **options)
