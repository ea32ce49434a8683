import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms
from ase.build import bulk, graphene, molecule

import pimc_sampler as pimc
from pimc_models import harmonic, liquid_water, two_level
from pimc_sampler._jit.decorators import C_FUNCTION
from pimc_sampler.bonds import Molecules, molecule_labels, near_pairs, possible_bonds, separations
from pimc_sampler.methods.exchange.permutations import Permutations
from pimc_sampler.methods.levels.hopping import SurfaceHops
from pimc_sampler.methods.pressure.moves import CellDeformations, VolumeScalings
from pimc_sampler.methods.wells.jumps import WellJumps
from pimc_sampler.methods.wells.search import find_wells
from pimc_sampler.methods.winding.shifts import WindingShifts
from pimc_sampler.ring.surveys import Surveyor
from pimc_sampler.ring.variables import ring_of
from pimc_sampler.sampler.compiled_moves import PROPOSED
from pimc_sampler.sampler.moves import BEAD_MOVES
from tests.sampler.harness import Compiled, assert_exact, with_ratio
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


def oscillator_rings(rng, count, stiffness):
    precision = 1 / 8 * (dense_springs(8, 1.0) + stiffness * np.eye(8))
    return rng.multivariate_normal(np.zeros(8), np.linalg.inv(precision), count), precision


@pytest.mark.long
def test_well_jumps_are_exact_unless_broken():
    rng = np.random.default_rng(1)
    (wide, one), (narrow, other) = (oscillator_rings(rng, 3000, k) for k in (1.0, 16.0))
    odds = np.e * np.sqrt(np.linalg.det(one) / np.linalg.det(other))
    rings = np.where(rng.random((3000, 1)) < odds / (1 + odds), narrow + 20, wide)

    def density(q):
        return np.logaddexp(-q @ one @ q / 2, 1 - (q - 20) @ other @ (q - 20) / 2)

    with pm.Model() as model:  # not quite those wells, as in a real run
        potential = lambda x: -pt.logaddexp(-0.7 * x**2, -6 * (x - 20) ** 2)  # noqa: E731
        ring = ring_of(pimc.RingPolymer("q", potential, beta=1.0, n_beads=8))
    jumps = WellJumps(ring, Surveyor(ring, model, []))
    jumps.use(jumps.survey.wells)
    move = Compiled(jumps.for_the_loop(tuning=False))
    arguments = (rings, density, lambda q: [q.mean() > 10, q.std(), q.mean()])
    assert_exact(move, *arguments)
    with pytest.raises(AssertionError, match="drifts"):
        assert_exact(with_ratio(move, lambda ratio: -ratio), *arguments)


def test_a_jump_between_turned_wells_is_undone_by_its_reverse_and_has_its_jacobian():
    def potential(x):
        first = 4 * (x[0] + 3) ** 2 + (x[1] - x[0] - 3) ** 2
        return -pt.logaddexp(-first, -3 * (x[0] - 3) ** 2 - 9 * (x[1] - 1) ** 2)

    with pm.Model() as model:
        q = pimc.RingPolymer("q", potential, beta=2.0, n_beads=5, bead_shape=(2,), mass=[1, 3])
    jumps = WellJumps(ring := ring_of(q), surveyor := Surveyor(ring, model, []))
    jumps.use(surveyor.ask(find_wells, np.array([-3.0, 0.0])).wells)
    slate, function, data = jumps.for_the_loop(tuning=True)

    def carried(modes):
        new = np.empty((5, 2))
        assert C_FUNCTION(function)(modes.ctypes.data, new.ctypes.data, data) == PROPOSED
        return new

    start = 0.1 * np.random.default_rng(0).standard_normal((5, 2))
    start[0] += np.sqrt(5) * jumps.well_centres[0]
    for mirror in (0.1, 0.9):
        slate["uniforms"] = 0.5, 0.5, mirror
        np.testing.assert_allclose(carried(carried(start)), start, atol=1e-12)
        slopes = [carried(start + 0.01 * x) - carried(start) for x in np.eye(10).reshape(-1, 5, 2)]
        log_jacobian = np.linalg.slogdet(100 * np.reshape(slopes, (10, 10)))[1]
        assert log_jacobian == pytest.approx(slate[0].log_jacobian)


@pytest.mark.long
def test_winding_shifts_are_exact_unless_broken():
    """A free ring that winds W times is a closed one plus a ramp."""
    rng = np.random.default_rng(1)
    turns = np.arange(-6, 7)
    weights = np.exp(-(turns**2) * 1.5**2 / 2)
    closed = oscillator_rings(rng, 3000, 1e-6)[0]
    ramps = rng.choice(turns, (3000, 1), p=weights / weights.sum()) * 1.5 * np.arange(8) / 8
    rings = closed - closed[:, :1] + ramps

    def density(q):
        closing = np.logaddexp.reduce(-4 * (q[0] - q[-1] + 1.5 * np.arange(-20, 21)) ** 2)
        return closing - 4 * np.sum(np.diff(q) ** 2)

    with pm.Model():
        q = pimc.RingPolymer("q", lambda x: 0 * x, beta=1.0, n_beads=8, period=1.5, winding=True)
    move = WindingShifts(ring_of(q))
    arguments = (rings, density, lambda q: np.diff(q[[0, 3, 7]]))
    assert_exact(move, *arguments)
    with pytest.raises(AssertionError, match="drifts"):
        assert_exact(with_ratio(move, lambda ratio: ratio / 2), *arguments)


def boxed_pair(barostat):
    with pm.Model():
        potential = pimc.pair_potential(pt.cos, box=4.0, cutoff=1.0)
        return ring_of(
            pimc.RingPolymer(
                "q",
                potential,
                beta=1.0,
                n_beads=1,
                bead_shape=(2, 3),
                mass=[1.0, 3.0],
                pressure=1.0,
                barostat=barostat,
            )
        )


@pytest.mark.long
@pytest.mark.parametrize("has_bond", [False, True], ids=["atoms", "a bond that breaks"])
@pytest.mark.parametrize("barostat", ["isotropic", "anisotropic", "flexible"])
def test_changes_of_the_cell_are_exact_unless_broken(barostat, has_bond):
    """One atom is free, and the other has a Gaussian distance from one of its images."""
    ring = boxed_pair(barostat)
    rng = np.random.default_rng(1)
    image = np.array([4.0, 0, 0])
    move = (CellDeformations if ring.n_shape_numbers else VolumeScalings)(ring)
    count = 1500
    move.log_width = 0.0
    move.log_widths = np.full(move.n_numbers, -1.0)
    if has_bond:
        move.bonds = np.array([[0, 1, *image]])
        move.longest = np.array([1.3])

    def cell_of(value):
        return ring.cell.at(value[0], value[1:-6] if ring.n_shape_numbers else None)

    def gap(value):
        return cell_of(value).from_start(value[-3:] + image - value[-6:-3])

    def density(value):
        return (
            3 * value[0]
            - np.exp(value[0])
            - 8 * np.sum(value[1:-6] ** 2)
            - sum(gap(value) ** 2) / 2
        )

    samples = rng.normal(size=(count, move.n_numbers + 6)) / 4
    samples[:, 0] = np.log(rng.gamma(2, size=count))
    for value in samples:
        value[-3:] = value[-6:-3] - image + cell_of(value).to_start(rng.normal(size=3))
    arguments = (samples, density, lambda x: [*x[:-6], *gap(x), gap(x) @ gap(x)], 3)
    assert_exact(move, *arguments)
    with pytest.raises(AssertionError, match="drifts"):
        assert_exact(with_ratio(move, lambda ratio: ratio / 3), *arguments)


def test_molecules_are_found_across_the_boundary_and_networks_are_not():
    def sizes(atoms):
        atoms.rattle(0.01)
        atoms.wrap()
        pairs = near_pairs(atoms.positions, atoms.cell.array)
        lengths = np.linalg.norm(separations(atoms.positions, pairs), axis=1)
        choices = possible_bonds(pairs, lengths, len(atoms))
        for bonds in choices:
            whole = Molecules(pairs[bonds], atoms.get_masses())
            assert abs(whole.offsets(atoms.positions)).max() < 3.5
        return [set(np.bincount(molecule_labels(pairs[x], len(atoms)))) for x in choices]

    edge = liquid_water.box_edge(32)
    start = liquid_water.structure(32)
    assert sizes(Atoms("OHH" * 32, start / 1.89, cell=[edge / 1.89] * 3, pbc=True))[0] == {3}
    for name, edge in (("C6H6", 7.5), ("CH3CH2OH", 20.0), ("H2", 3.0)):
        one = molecule(name, cell=[edge] * 3, pbc=True)
        assert {len(one)} in sizes(one.repeat(2))
    for solid in (bulk("Cu"), bulk("Si"), bulk("NaCl", "rocksalt", a=5.6), graphene(vacuum=1.7)):
        solid.pbc = True
        assert sizes(solid.repeat(2)) == []


def test_permutations_are_exact_unless_broken():
    rng = np.random.default_rng(1)
    links, costs = rng.uniform(0, 2, (2, 4, 4))
    states = np.array(list(itertools.permutations(range(4))))

    def density(successors):
        return -np.sum((links + costs)[np.arange(4), successors], axis=-1)

    weights = np.exp(density(states))
    with pm.Model():
        q = pimc.RingPolymer("q", pt.sum, beta=1.0, n_beads=2, bead_shape=(4,), statistics="bose")
    move = Permutations(ring_of(q))
    move.links = links
    arguments = (rng.choice(states, 3000, p=weights / weights.sum()), density, density)
    assert_exact(move, *arguments)
    with pytest.raises(AssertionError, match="drifts"):
        assert_exact(with_ratio(move, lambda ratio: ratio / 2), *arguments)
