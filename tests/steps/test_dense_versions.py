"""Each dynamics against its equations in bead space, with dense matrices and the same noise."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg

import pimc_sampler as pimc
from pimc_sampler.numerics import noise
from pimc_sampler.sampler.reference import PMMLang
from pimc_sampler.springs import to_modes
from tests.support import dense_springs

BETA = 3.0
MASS = np.array([1.0, 2.5])
ALPHA = 1.7
FRICTION = 0.8
STEP = 0.02
N_STEPS = 25


@pytest.fixture(scope="module", params=[7, 36])
def model(request):
    with pm.Model() as model:
        potential = lambda x: pt.sum(x**4 / 4 + pt.sin(x))  # noqa: E731
        pimc.RingPolymer(
            "q", potential, beta=BETA, n_beads=request.param, mass=MASS, bead_shape=(2,)
        )
    return model


def slope(q):
    return q**3 + np.cos(q)


def trajectory(step, n_beads):
    """The start, the step's positions, and the normals that it used: first the velocity's."""
    rng = np.random.default_rng(3)
    lanes = noise.seed_lanes(rng)
    normals = [rng.standard_normal((n_beads, 2))]
    buffer = np.empty(noise.padded(2 * n_beads))
    start = point = {"q": 0.3 * np.sin(np.arange(2.0 * n_beads)).reshape(-1, 2)}
    step.set_rng(np.random.default_rng(3))
    step.stop_tuning()
    positions = []
    for _ in range(N_STEPS):
        point, _ = step.step(point)
        positions.append(point["q"])
        noise.fill_normal(lanes, buffer)
        normals.append(buffer[: 2 * n_beads].reshape(-1, 2).copy())
    return start["q"], np.array(positions), np.array(normals)


def baoab(q, normals, force, drift, damping, spread):
    """`drift` maps (q, p) over half a step. Momenta have the covariance spread @ spread.T."""
    decay = linalg.expm(-STEP * damping)
    refresh = linalg.sqrtm(np.eye(len(q)) - decay @ decay).real @ spread
    p = spread @ normals[0]
    positions = []
    for xi in normals[1:]:
        q, p = np.split(drift @ np.concatenate([q, p + STEP / 2 * force(q)]), 2)
        q, p = np.split(drift @ np.concatenate([q, decay @ p + refresh @ xi]), 2)
        p = p + STEP / 2 * force(q)
        positions.append(q)
    return np.array(positions)


def generator(velocity, stiffness=None):
    zero = 0 * velocity
    return np.block([[zero, velocity], [zero if stiffness is None else -stiffness, zero]])


def dense_run(name, q, normals, m):
    n = len(q)
    one = np.eye(n)
    springs = dense_springs(n, BETA)
    beta_n = BETA / n
    shifted = springs + ALPHA * one
    basis = to_modes(one).T
    inverse = np.linalg.inv(shifted)
    root = linalg.sqrtm(shifted).real
    thermal = np.sqrt(m / beta_n) * basis
    friction = FRICTION * one

    def whole(q):
        return -m * springs @ q - slope(q)

    def half(*blocks):
        return linalg.expm(STEP / 2 * generator(*blocks))

    if name == "Lang":
        return baoab(q, normals, whole, half(one / m), friction, thermal)
    if name == "pLang":
        force = lambda q: inverse @ whole(q)  # noqa: E731
        return baoab(q, normals, force, half(inverse / m), FRICTION * inverse, thermal)
    if name == "mmLang":
        return baoab(q, normals, whole, half(inverse / m), friction, root @ thermal)
    if name == "pmmLang":
        force = lambda q: -q - inverse @ (slope(q) / m - ALPHA * q)  # noqa: E731
        return baoab(q, normals, force, half(one), friction, inverse @ root @ thermal / m)
    if name in ("exact", "cayley"):
        free = STEP / 2 * generator(one / m, m * springs)
        whole_step = np.linalg.solve(np.eye(2 * n) - free, np.eye(2 * n) + free)
        drift = linalg.expm(free) if name == "exact" else linalg.sqrtm(whole_step).real
        values, vectors = np.linalg.eigh(springs)
        pile = vectors * np.append(FRICTION, 2 * np.sqrt(values[1:])) @ vectors.T
        return baoab(q, normals, lambda q: -slope(q), drift, pile, thermal)
    if name in ("plain", "optimal"):
        to_stages = one.copy()
        for k in range(2, n + 1):
            to_stages[k - 1, k % n] -= (k - 1) / k
            to_stages[k - 1, 0] -= 1 / k
        back = np.linalg.inv(to_stages)
        masses = m * np.array([1.0] + [k / (k - 1) for k in range(2, n + 1)])
        share, beta = (1 / n, BETA) if name == "optimal" else (1.0, beta_n)
        if name == "optimal":
            friction = np.diag([FRICTION] + [np.sqrt(n) / BETA] * (n - 1))
        drift = half(np.diag(1 / masses), share * m * back.T @ springs @ back)
        force = lambda u: -share * back.T @ slope(back @ u)  # noqa: E731
        spread = np.diag(np.sqrt(masses / beta))
        return baoab(to_stages @ q, normals, force, drift, friction, spread) @ back.T
    mobility, kick = (inverse, inverse @ root) if name == "preconditioned" else (one, one)
    positions = []
    for old, new in zip(normals, normals[1:], strict=False):
        shake = np.sqrt(2 * STEP / 10 / (beta_n * m)) * kick @ basis @ (old + new) / 2
        share = 1.0 if positions else 0.5  # BAOAB opens with half a kick
        q = q + share * STEP / 10 * mobility @ whole(q) / m + shake
        positions.append(q)
    return np.array(positions)


COMMON = {"step_size": STEP, "friction": FRICTION}
STEPS = {
    "Lang": lambda: pimc.Langevin(**COMMON),
    "pLang": lambda: pimc.PLangevin(alpha=ALPHA, **COMMON),
    "mmLang": lambda: pimc.MMLangevin(alpha=ALPHA, **COMMON),
    "pmmLang": lambda: pimc.PMMLangevin(metropolis=False, alpha=ALPHA, **COMMON),
    "exact": lambda: pimc.NormalModeLangevin(propagator="exact", **COMMON),
    "cayley": lambda: pimc.NormalModeLangevin(**COMMON),
    "plain": lambda: pimc.StagingLangevin(**COMMON),
    "optimal": lambda: pimc.StagingLangevin(setup="optimal", **COMMON),
    "overdamped": lambda: pimc.OverdampedLangevin(step_size=STEP / 10, preconditioned=False),
    "preconditioned": lambda: pimc.OverdampedLangevin(step_size=STEP / 10, alpha=ALPHA),
}


@pytest.mark.parametrize("name", STEPS)
def test_step_for_step(model, name):
    with model:
        start, positions, normals = trajectory(STEPS[name](), model["q"].type.shape[0])
    for axis, mass in enumerate(MASS):
        expected = dense_run(name, start[:, axis], normals[..., axis], mass)
        np.testing.assert_allclose(positions[..., axis], expected, atol=1e-9)


def test_mmlang_in_its_momenta_and_pmmlang_in_its_velocities_agree_to_rounding(model):
    """Both steps run one kernel, so each is held to the other's own equations."""
    n_beads = model["q"].type.shape[0]
    with model:
        start, by_mm_step, normals = trajectory(STEPS["mmLang"](), n_beads)
        by_pmm_step, other = (trajectory(STEPS[x](), n_beads)[1] for x in ("pmmLang", "pLang"))
    in_momenta = [dense_run("mmLang", start[:, k], normals[..., k], MASS[k]) for k in range(2)]
    np.testing.assert_allclose(by_pmm_step, np.stack(in_momenta, axis=-1), rtol=0, atol=1e-11)

    plain = PMMLang(None, slope, BETA, n_beads, ALPHA, FRICTION, MASS)
    first, *rest = to_modes(np.eye(n_beads)).T @ normals
    q = start
    v = plain.thermostat(0 * q, np.inf, first)
    for position, xi in zip(by_mm_step, rest, strict=True):
        q, v = plain.baoab(q, v, STEP, xi)
        np.testing.assert_allclose(position, q, rtol=0, atol=1e-12)
    assert abs(by_mm_step - other).max() > 1e-3
