"""Random potentials that are made to fool an error bar, and their exact averages.

Each is a profile along u, which is either a random direction, with oscillators across it, or the
distance from the origin. β, ħ and the mass are 1, so a stiff well makes a cold ring.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

# The method was set on the first half. The second shows how it does on others.
FAMILIES = {
    "first": ("wall", "bump", "shelf", "soft tail"),
    "second": ("ledge", "dip", "long shelf", "steep tail"),
}
TERMS = (
    "square",
    "step",
    "bump",
    "gaussian",
    "lorentzian",
    "morse",
    "sextic",
    "place",
    "width",
)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Case(NamedTuple):
    family: str
    n_axes: int
    n_beads: int
    # The profile's constants, in the order of `TERMS`.
    constants: np.ndarray
    # Zero for a radial profile.
    direction: np.ndarray
    # The oscillators' stiffness across the direction, and a bead's spread in the bare well.
    across: float
    spread: float


def profile(u: Any, constants: Any, exp: Any = np.exp, sigmoid: Any = special.expit) -> Any:
    square, step, bump, gaussian, lorentzian, morse, sextic, place, width = (
        constants[i] for i in range(len(TERMS))
    )
    t = (u - place) / width
    energy = square * u**2 / 2 + sextic * u**6 + step * sigmoid(t) + bump * exp(-(t**2) / 2)
    # These three have the curvature 1/width² for each unit of depth.
    energy += -gaussian * exp(-(t**2) / 2) - lorentzian / (1 + t**2 / 2)
    return energy + morse * (1 - exp(-t * morse / (morse + 1e-30) / 2**0.5)) ** 2


def random_case(family: str, number: int) -> Case:
    """The numbers take turns through one to three coordinates, and warm and cold rings."""
    rng = np.random.default_rng([number, *family.encode()])

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    n_axes = 1 + number % 3
    is_cold = number % 5 >= 3
    n_beads, frequency = (32, between(3, 10)) if is_cold else (8, between(0.4, 2))
    spread = _oscillator(frequency, n_beads) ** 0.5
    height = between(0.05, 30)
    terms = {"square": frequency**2, "place": rng.uniform(0, 5) * spread}
    if family in ("wall", "ledge"):
        step = between(3, 30) if family == "wall" else height * rng.choice([-1, 1])
        terms |= {"step": step, "width": between(1e-5, 1) * spread}
    elif family in ("bump", "dip"):
        terms |= {"bump": height * (-1) ** (family == "dip"), "width": between(0.02, 1) * spread}
    elif family == "steep tail":
        terms = {"square": frequency**2 * rng.uniform(-1, 0.5), "width": 1.0}
        terms["sextic"] = max(1, frequency / 2) * between(0.02, 1) / spread**6
    else:
        depth = rng.uniform(5, 14) + is_cold * frequency / 2
        name = {"shelf": "gaussian", "long shelf": "lorentzian", "soft tail": "morse"}[family]
        trap = min(between(0.05, 0.5), frequency**2 / 10)
        terms = {name: depth, "width": depth**0.5 / frequency, "square": trap}
    direction = rng.standard_normal(n_axes)
    direction /= np.linalg.norm(direction)
    if n_axes > 1 and family != "soft tail" and rng.random() < 0.4:
        direction[:] = 0.0
    constants = np.array([terms.get(name, 0.0) for name in TERMS])
    across = (frequency * between(0.5, 1.2)) ** 2
    return Case(family, n_axes, n_beads, constants, direction, across, spread)


def _oscillator(frequency: float, n_beads: int) -> float:
    """⟨x²⟩ for a ring of that length."""
    modes = 2 * n_beads * np.sin(np.pi * np.arange(n_beads) / n_beads)
    return float(np.sum(1 / (frequency**2 + modes**2)))


def exact_averages(case: Case) -> dict[str, float]:
    """⟨u⟩, ⟨u²⟩ and the kinetic energy."""
    u, weights = _grid(case)
    n_beads = case.n_beads
    n_radial = 0 if case.direction.any() else case.n_axes
    density, kinetic = on_a_grid(u, weights, profile(u, case.constants), n_beads, n_radial)
    if not n_radial:
        kinetic += (case.n_axes - 1) * case.across * _oscillator(case.across**0.5, n_beads) / 2
    return {"u": density @ u, "u2": density @ u**2, "K": kinetic}


def on_a_grid(
    u: np.ndarray, weights: np.ndarray, energies: np.ndarray, n_beads: int, n_radial: int
) -> tuple[np.ndarray, float]:
    """Each point's probability and the kinetic energy, by each partial wave's transfer matrix.

    u is the radius in `n_radial` dimensions, or a line if that is 0. β, ħ and the mass are 1.
    """
    half = np.sqrt(weights) * np.exp(-(energies - energies.min()) / (2 * n_beads))
    density = np.zeros(len(u))
    slope = 0.0
    for wave in range(1000 if n_radial else 1):
        links, heavier, lighter = (
            half[:, None] * _link(u, n_beads * mass, n_radial, wave) * half
            for mass in np.exp([0, 1e-4, -1e-4])
        )
        count = 1 if not wave else 2 if n_radial == 2 else 2 * wave + 1
        rest = np.linalg.matrix_power(links, n_beads - 1)
        density += (own := count * np.sum(rest * links, axis=1))
        slope += count * n_beads * np.sum(rest * (heavier - lighter)) / 2e-4
        if own.sum() < 1e-9 * density.sum():
            break
    return density / density.sum(), slope / density.sum()  # d ln Z / d ln m


def _link(u: np.ndarray, stiffness: float, n_axes: int, wave: int) -> np.ndarray:
    """The free propagator along a line, or for one partial wave if `n_axes` is not 0."""
    line = np.sqrt(stiffness / (2 * np.pi)) * np.exp(-stiffness * (u[:, None] - u) ** 2 / 2)
    if n_axes:
        near = line > 1e-14
        products = stiffness * np.outer(u, u)[near]
        line[near] *= np.sqrt(2 * np.pi * products) * special.ive(wave + n_axes / 2 - 1, products)
    return line


def _grid(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule on panels, which shrink towards the feature."""
    place, width = case.constants[-2:]
    far = np.linspace(-60, 60, 24_001)
    with np.errstate(over="ignore"):
        energies = profile(far, case.constants)
    link = case.n_beads**-0.5
    inside = far[energies < energies.min() + 45 + 100 * (case.constants[0] > 5)]
    low, high = inside[[0, -1]]
    low = low - link if case.direction.any() else 0.0
    high = high + link
    panel = min(3 * link, 1.5 * case.spread)
    edges = np.linspace(low, high, int((high - low) / panel) + 2)
    graded = width * 2.0 ** np.arange(7)
    graded = place + np.outer([-1, 1], [0, *graded[graded < 2 * panel]]).ravel()
    edges = np.unique([*edges, *graded[(low < graded) & (graded < high)]])
    middles = (edges[1:] + edges[:-1])[:, None] / 2
    halves = np.diff(edges)[:, None] / 2
    return (middles + halves * _NODES).ravel(), (halves * _WEIGHTS).ravel()
