"""Which draws of a block take a line average, and from which site."""

from typing import Annotated, NamedTuple

import numpy as np

from pimc_sampler._jit.decorators import entry_in_place
from pimc_sampler._jit.signatures import Floats1, Floats2, Integers, Struct
from pimc_sampler.diagnostics.rare_regions.outer import ALL_SITES, CENTROID, Sites, share
from pimc_sampler.diagnostics.rare_regions.walk import Line, LineModes, follow
from pimc_sampler.sampler.state import Density, Draws, Position, load_position, store_position

# A default run takes fewer line averages than this. In a longer one the draws see more of the outer
# region themselves, so the income tapers off, down to that share.
_PLENTY = 500.0
_LEAST_SHARE = 0.25
# So often, a draw stands in for its own line. That shows whether its estimator was changed later.
_CHECK_EVERY = 127
# Multiples of these fill the unit cube evenly. They are powers of the root of x⁴ = x + 1.
_STEPS = (0.8191725133961644, 0.6710436067037892, 0.5497004779019702)
# The columns of a draw's header. See `line_averages.LINE`.
IS_OUTER, HAS_LINE, WEIGHT = range(3)


class Credit(Struct):
    """The gradients that line averages may spend. Each draw adds an income, and each line pays."""

    n_lines: int
    credit: float
    income: float
    # The number of the block's first draw.
    first_draw: int


class LineSelection(NamedTuple):
    sites: Sites
    # Each is twice a site's number, plus 1 if the line is to start from a bead.
    choices: Integers
    budget: Annotated[np.ndarray, Credit, 1]
    line: Annotated[np.ndarray, Line, 1]
    # As in `LineModes`.
    squares: Floats1
    motion: Floats1
    growth: Floats1


@entry_in_place
def take_averages(
    selection: LineSelection,
    probe: Position,
    density: Density,
    draws: Draws,
    ends: Draws,
    headers: Floats2,
) -> int:
    """Fill in each draw's header, put its line's point in `ends`, and count the lines tried."""
    # A weight is divided by the chance of its site and its pivot.
    sites = selection.sites
    budget = selection.budget[0]
    line = selection.line[0]
    count = 0
    for draw in range(len(headers)):
        header = headers[draw]
        modes = draws.modes[draw]
        outer = share(sites, modes, draws.beads[draw], np.int64(ALL_SITES), np.int64(CENTROID))
        header[IS_OUTER] = outer > 0
        thrift = min(max(_PLENTY / (budget.n_lines + 1), _LEAST_SHARE), 1.0)
        budget.credit += thrift * budget.income
        is_check = (budget.first_draw + draw) % _CHECK_EVERY == 0
        if not is_check and budget.credit <= 0:
            continue
        count += 1
        load_position(draws, draw, probe)
        header[HAS_LINE] = -1.0 if is_check else 1.0
        if not is_check:
            budget.n_lines += 1
            turn = budget.n_lines
            choice = selection.choices[int(turn * _STEPS[0] % 1 * len(selection.choices))]
            n_pivots = -(-sites.n_beads // sites.stride) if choice % 2 else 1
            pivot = int(turn * _STEPS[1] % 1 * n_pivots) * sites.stride
            line.site = choice // 2
            line.pivot = pivot if choice % 2 else CENTROID
            shape = LineModes(modes, selection.squares, selection.motion, selection.growth)
            weight = follow(line, sites, shape, probe, density, turn * _STEPS[2] % 1)
            budget.credit -= max(line.gradients, 1)
            ends.log[draw].gradients = line.gradients
            header[WEIGHT] = weight * len(selection.choices) * n_pivots
        if is_check or header[WEIGHT] > 0:
            store_position(probe, ends, draw)
    return count
