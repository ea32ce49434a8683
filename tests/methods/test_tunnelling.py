"""Cold rings that tunnel between wells. Exact values come from transfer matrices."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.stats import ortho_group

import pimc_sampler as pimc
from pimc_sampler.graphs.bead_functions import NUMPY_MODE
from pimc_sampler.methods.tunnelling import move as tunnelling
from pimc_sampler.methods.tunnelling.carrying import carried, template_of
from pimc_sampler.methods.tunnelling.kink_sequence import KinkSequence, propose
from pimc_sampler.methods.tunnelling.landscape import find_landscape
from pimc_sampler.methods.tunnelling.move import KinkChanges
from pimc_sampler.methods.wells.search import find_wells
from pimc_sampler.ring.surveys import Surveyor
from pimc_sampler.ring.variables import ring_of
from tests.runs.harness import CALL, assert_same_draws
from tests.sampler.harness import assert_exact, with_ratio
from tests.support import assert_matches, average, chain_gradients, complaints, expecting, sample

PER_CM = 4.556335e-6


def ammonia(temperature, n_beads, tilt=0.0):
    def potential(x):
        return PER_CM * (2020 * ((x / 0.72) ** 2 - 1) ** 2 + tilt * x / 0.72)

    with pm.Model() as model:
        settings = {"temperature": temperature, "units": "atomic", "mass": 2.49 * 1822.888486}
        q = pimc.RingPolymer("q", potential, n_beads=n_beads, **settings)
        pimc.Observable("x", q, lambda x: x)
    return model


def model_of(potential, beta, n_beads, **options):
    """`C` is the correlation of the first coordinate, or of an angle, over half the ring."""
    with pm.Model() as model:
        q = pimc.RingPolymer("q", potential, beta=beta, n_beads=n_beads, **options)
        x = q.reshape((n_beads, -1))[:, 0]
        first, second = x[: n_beads // 2], x[n_beads // 2 :]
        is_angle = "period" in options
        pm.Deterministic("C", pt.mean(pt.cos(first - second) if is_angle else first * second))
    return model


def landscape_of(model):
    ring = ring_of(model["q"])
    surveyor = Surveyor(ring, model, [])
    wells = surveyor.ask(find_wells, ring.first_bead).wells
    return surveyor.ask(find_landscape, np.array([well.bottom for well in wells]))


def transfer_matrix(energies, points, beta, n_beads, period=None):
    """Between points, which are rows. With a period, paths may wind."""
    images = [0.0] if period is None else period * np.arange(-1, 2)
    squares = [np.sum((points[:, None] - points + x) ** 2, axis=2) for x in images]
    half = np.exp(-beta / n_beads * energies / 2)
    return half[:, None] * np.sum(np.exp(-n_beads / beta * np.array(squares) / 2), axis=0) * half


def half_ring(transfer, n_beads):
    """The joint weight of two opposite beads."""
    values, states = np.linalg.eigh(transfer)
    weights = ((states * (values / values[-1]) ** (n_beads // 2)) @ states.T) ** 2
    return weights / weights.sum()


def exact_rings(transfer, n_beads, count):
    """As the numbers of their points."""
    rng = np.random.default_rng(1)
    powers = [np.eye(len(transfer))]
    for _ in range(n_beads):
        powers.append(powers[-1] @ transfer / (powers[-1] @ transfer).max())

    def pick(weights):
        return np.argmax(weights.cumsum(1) > weights.sum(1)[:, None] * rng.random((count, 1)), 1)

    beads = [pick(np.tile(np.diag(powers[-1]), (count, 1)))]
    for left in range(n_beads - 1, 0, -1):
        beads.append(pick(transfer[beads[-1]] * powers[left][beads[0]]))
    return np.transpose(beads)


def unlike(x, tanh=pt.tanh):
    return 4.5 * (x**2 - 1) ** 2 * (1 + 0.2 * tanh(2 * x)) - 0.25 * x


def rotor(x, cos=pt.cos):
    return 2.2 * (1 - cos(3 * x))


def assert_exact_unless_broken(model, rings, features):
    function = model.compile_logp(mode=NUMPY_MODE)
    move = KinkChanges(ring_of(model["q"]), landscape_of(model))
    arguments = (rings, lambda q: function({"q": q}), features)
    assert_exact(move, *arguments)
    with pytest.raises(AssertionError, match="drifts"):
        assert_exact(with_ratio(move, lambda ratio: -ratio), *arguments)


@pytest.mark.long
def test_kinks_between_unlike_wells_are_exact_unless_broken():
    x = np.linspace(-2.2, 2.2, 441)
    rings = x[exact_rings(transfer_matrix(unlike(x, np.tanh), x[:, None], 8, 64), 64, 1500)]

    def features(q):
        crossings = np.sum(np.sign(q) != np.sign(np.roll(q, 1)))
        return q.mean(), q @ np.roll(q, 32), crossings, np.sum((q - np.roll(q, 1)) ** 2)

    assert_exact_unless_broken(model_of(unlike, 8.0, 64), rings, features)


@pytest.mark.long
def test_kinks_that_wind_a_rotor_are_exact_unless_broken():
    x = np.arange(420) * 2 * np.pi / 420
    transfer = transfer_matrix(rotor(x, np.cos), x[:, None], 16, 96, 2 * np.pi)
    rings = np.unwrap(x[exact_rings(transfer, 96, 1500)])

    def features(q):
        turns = np.round((q[-1] - q[0]) / (2 * np.pi))
        return turns, np.cos(q - np.roll(q, 48)).mean(), np.cos(3 * q).mean()

    model = model_of(rotor, 16.0, 96, period=2 * np.pi, winding=True)
    assert_exact_unless_broken(model, rings, features)


def curved(r):
    """The valley bends, and is narrower at one end."""
    x, y = r[0], r[1]
    return (
        8 * (x**2 - 1) ** 2
        + 30 * (1 + 0.1 * x / (1 + x**2)) * (y - 0.5 * (1 - x**2)) ** 2
        - 0.2 * x
    )


def two_passes(r):
    x, y = r[0], r[1]
    return 16 * (x**2 + y**2 - 1) ** 2 + 4.5 * y**2


def pinwheel(r):
    """Three wells with no mirror between them."""
    x, y = r[0], r[1]
    squared = x**2 + y**2
    waves = x**3 - 3 * x * y**2 + 0.5 * (squared - 1.5) * (3 * x**2 * y - y**3)
    return 4.4 * (squared - 1.2) ** 2 + 0.4 * squared**3 - 3 * waves


def test_a_change_is_undone_by_its_reverse_and_has_its_jacobian():
    landscape = landscape_of(model_of(curved, 2.5, 24, bead_shape=(2,)))
    rng = np.random.default_rng(0)
    sequence = KinkSequence(landscape, {}, 0)
    n_kinks = set()
    for _ in range(12):
        while not (change := propose(sequence, rng)):
            pass
        beads = template_of(sequence).path + rng.standard_normal((24, 2))
        moved, log_jacobian = carried(beads, change)
        np.testing.assert_allclose(carried(moved, change.reversed())[0], beads, atol=1e-9)
        slopes = [carried(beads + x, change)[0] - moved for x in np.eye(48).reshape(-1, 24, 2)]
        found = np.linalg.slogdet(np.reshape(slopes, (48, 48)))[1]
        assert found == pytest.approx(log_jacobian, abs=1e-8)
        sequence = change.new
        n_kinks.add(len(sequence.kinks))
    assert len(n_kinks) > 1


def test_the_instanton_gives_the_splitting():
    """Instanton theory is too large by a share of about 1.2 over the action."""
    model = ammonia(5.0, 2048)
    landscape = landscape_of(model)
    splitting = 2 * landscape.hop(0) / ring_of(model["q"]).springs.beta_n / PER_CM
    assert 1.0 < splitting / 1.3623 < 1.3
    assert landscape.weight == pytest.approx(1 - 1 / np.cosh(2048 * landscape.hop(0)))


@pytest.mark.exhaustive
@pytest.mark.long
@pytest.mark.parametrize(
    ("temperature", "n_beads", "exact"),
    [(5.0, 2048, 0.44441), (1.5, 8192, 0.37102)],
)
def test_ammonias_correlation(temperature, n_beads, exact):
    with ammonia(temperature, n_beads) as model:
        pimc.ImaginaryTimeCorrelation("C", model["q"], lambda x: x)
        idata = pimc.run(pimc.PMMLangevin(), chains=2, cores=1, random_seed=1, keep_beads=False)
    result = average(idata, "C")
    assert abs(result.mean[n_beads // 2] - exact) < 4 * result.mcse[n_beads // 2] < 0.15 * exact
    assert not complaints(idata, "C")


@pytest.mark.long
@pytest.mark.exhaustive
def test_tilted_ammonia(tmp_path):
    idata = sample(ammonia(1.0, 8192, tilt=0.5), chains=2)
    assert_matches(idata, "x", -0.3165, precision=0.08)
    assert not complaints(idata, "x")
    assert "Paths that tunnel" in pimc.report(idata, tmp_path / "page.html").read_text("utf-8")


@pytest.mark.exhaustive
@pytest.mark.long
@pytest.mark.parametrize("potential", [curved, two_passes, pinwheel])
def test_in_a_plane(potential):
    beta = 10.0
    points = np.reshape(np.meshgrid(*[np.linspace(-2.0, 2.0, 40)] * 2), (2, -1)).T
    weights = half_ring(transfer_matrix(potential(points.T), points, beta, 128), 128)
    idata = sample(model_of(potential, beta, 128, bead_shape=(2,)), chains=2)
    assert idata.sample_stats["kink_rate"].mean() > 0.01
    assert_matches(idata, "C", points[:, 0] @ weights @ points[:, 0], precision=0.1)


@pytest.mark.long
@pytest.mark.exhaustive
def test_along_any_direction_of_six_coordinates_with_unlike_masses():
    axes = ortho_group.rvs(6, random_state=0)
    masses = np.arange(1.0, 7.0)

    def potential(r):
        u = pt.sum(axes * (np.sqrt(masses) * r), axis=1)
        return unlike(u[0]) + pt.sum(np.array([0.1, 2, 8, 20, 40]) * u[1:] ** 2)

    with pm.Model() as model:
        q = pimc.RingPolymer("q", potential, beta=8.0, n_beads=64, bead_shape=(6,), mass=masses)
        u = q @ (axes[0] * np.sqrt(masses))
        pm.Deterministic("C", pt.mean(u[:32] * u[32:]))
    x = np.linspace(-2.2, 2.2, 221)
    weights = half_ring(transfer_matrix(unlike(x, np.tanh), x[:, None], 8, 64), 64)
    assert_matches(sample(model, chains=2), "C", x @ weights @ x)


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.parametrize("n_wells", [2, 3])
def test_a_hindered_rotor(n_wells):
    def potential(x, cos=pt.cos):
        return 0.4 * n_wells**2 * (1 - cos(n_wells * x))

    x = np.arange(240) * 2 * np.pi / 240
    weights = half_ring(transfer_matrix(potential(x, np.cos), x[:, None], 24, 128, 2 * np.pi), 128)
    idata = sample(model_of(potential, 24.0, 128, period=2 * np.pi, winding=True), chains=2)
    assert_matches(idata, "C", np.sum(weights * np.cos(x[:, None] - x)), precision=0.1)
    assert not [text for text in complaints(idata, "C") if "n_beads" not in text]


@pytest.mark.long
@expecting("Paths that tunnel")
def test_kinks_that_matter_are_named_if_they_were_not_made_and_cost_nothing_if_not(monkeypatch):
    with pm.Model() as model:
        height = pm.Data("height", 4.5)
        q = pimc.RingPolymer("q", lambda x: height * (x**2 - 1) ** 2, beta=8.0, n_beads=64)
        pm.Deterministic("C", pt.mean(q[:32] * q[32:]))
        step = pimc.PMMLangevin()
        pm.set_data({"height": 40.0})
        idata = sample(model, step, chains=2)
        assert idata.sample_stats["kink_rate"].isnull().all()
        assert chain_gradients(idata).mean() < chain_gradients(idata).min() + 1.01
        assert not [text for text in complaints(idata, "C") if "n_beads" not in text]

        pm.set_data({"height": 12.0})
        sound = average(sample(model, step, chains=2), "C")
        monkeypatch.setattr(tunnelling, "LEAST_WEIGHT", 2.0)
        idata = sample(model, step, chains=2)
    assert any("Paths that tunnel" in text for text in complaints(idata, "C"))
    assert abs((lame := average(idata, "C")).mean - sound.mean) < 2 * lame.mcse


@pytest.mark.long
@pytest.mark.both_stacks
def test_kinks_resume_bit_for_bit(tmp_path):
    step = pimc.PMMLangevin(model=model_of(unlike, 8.0, 64))
    pimc.run(step, draws=20, checkpoint=tmp_path, **CALL | {"cores": 2})
    again = pimc.PMMLangevin(model=model_of(unlike, 8.0, 64))
    resumed = pimc.run(again, draws=60, checkpoint=tmp_path, **CALL)
    assert_same_draws(resumed, pimc.run(step, draws=60, **CALL))
    assert resumed.sample_stats["kink_rate"].mean() > 0
