"""Which draws of a block cast a ray, and from which site."""

from typing import Annotated, NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import entry_in_place
from pimc_sampler._jit.signatures import Floats1, Floats2, Integers, Struct
from pimc_sampler.diagnostics.rare_regions.outer import ALL_SITES, CENTROID, Sites, share
from pimc_sampler.diagnostics.rare_regions.walk import Ray, Shape, follow
from pimc_sampler.sampler.state import Density, Draws, Position, load_position, store_position

# A default run casts fewer rays than this. In a longer one the draws see more of the outer region
# themselves, so the income tapers off, down to that share.
_PLENTY = 500.0
_LEAST_SHARE = 0.25
# So often, a draw stands in for its own ray. That shows whether its estimator was changed later.
_CHECK_EVERY = 127
# Multiples of these fill the unit cube evenly. They are powers of the root of x⁴ = x + 1.
_STEPS = (0.8191725133961644, 0.6710436067037892, 0.5497004779019702)
# The columns of a draw's header. See `rays.RAY`.
IS_OUTER, HAS_RAY, WEIGHT = range(3)


class Budget(Struct):
    """Each draw adds its income to the credit, and each ray pays its gradients."""

    n_rays: int
    credit: float
    income: float
    # The number of the block's first draw.
    first_draw: int


class Caster(NamedTuple):
    sites: Sites
    # Each is twice a site's number, plus 1 if the ray is to start from a bead.
    choices: Integers
    budget: Annotated[np.ndarray, Budget, 1]
    ray: Annotated[np.ndarray, Ray, 1]
    # As in `Shape`.
    squares: Floats1
    motion: Floats1
    growth: Floats1


@entry_in_place
def cast(
    caster: Caster, probe: Position, density: Density, draws: Draws, ends: Draws, headers: Floats2
) -> int:
    """Fill in each draw's header, and put its ray's point in `ends`. Returns the number tried.

    A weight is divided by the chance of its site and its pivot.
    """
    sites = caster.sites
    budget = caster.budget[0]
    ray = caster.ray[0]
    count = 0
    for draw in range(len(headers)):
        header = headers[draw]
        modes = draws.modes[draw]
        outer = share(sites, modes, draws.beads[draw], np.int64(ALL_SITES), np.int64(CENTROID))
        header[IS_OUTER] = outer > 0
        thrift = min(max(_PLENTY / (budget.n_rays + 1), _LEAST_SHARE), 1.0)
        budget.credit += thrift * budget.income
        is_check = (budget.first_draw + draw) % _CHECK_EVERY == 0
        if not is_check and budget.credit <= 0:
            continue
        count += 1
        load_position(draws, draw, probe)
        header[HAS_RAY] = -1.0 if is_check else 1.0
        if not is_check:
            budget.n_rays += 1
            turn = budget.n_rays
            choice = caster.choices[int(turn * _STEPS[0] % 1 * len(caster.choices))]
            n_pivots = -(-sites.n_beads // sites.stride) if choice % 2 else 1
            pivot = int(turn * _STEPS[1] % 1 * n_pivots) * sites.stride
            ray.site = choice // 2
            ray.pivot = pivot if choice % 2 else CENTROID
            shape = Shape(modes, caster.squares, caster.motion, caster.growth)
            weight = follow(ray, sites, shape, probe, density, turn * _STEPS[2] % 1)
            budget.credit -= max(ray.gradients, 1)
            ends.log[draw].gradients = ray.gradients
            header[WEIGHT] = weight * len(caster.choices) * n_pivots
        if is_check or header[WEIGHT] > 0:
            store_position(probe, ends, draw)
    return count
