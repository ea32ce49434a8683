"""Which draws of a block cast a ray, and from which site."""

import numpy as np

from pimc_sampler._jit.decorators import entry
from pimc_sampler._jit.signatures import Floats1, Floats2, Floats3, Integers
from pimc_sampler.diagnostics.rare_regions.walk import MOST_PIVOTS, follow, share
from pimc_sampler.sampler import workspace as ws

# Entries of `numbers`. Each draw adds its income to the credit, and each ray pays its gradients.
N_RAYS, CREDIT, INCOME, LIMIT = range(4)
# A default run casts fewer rays than this. In a longer one the draws see more of the outer region
# themselves, so the income tapers off, down to that share.
_PLENTY = 500.0
_LEAST_SHARE = 0.25
# In standard deviations. A ray that gets this far has left the system.
_REACH = 1e4
# So often, a draw stands in for its own ray. That shows whether its estimator was changed later.
_CHECK_EVERY = 127
# Multiples of these fill the unit cube evenly. They are powers of the root of x⁴ = x + 1.
_STEPS = (0.8191725133961644, 0.6710436067037892, 0.5497004779019702)


@entry
def cast(
    rows: Floats2,
    setup: Integers,
    memo: Floats1,
    table: Floats2,
    states: Floats3,
    log: Floats2,
    first: int,
    sites: Floats3,
    choices: Integers,
    squares: Floats1,
    work: Floats2,
    numbers: Floats1,
    ends: Floats3,
    ends_log: Floats2,
    headers: Floats2,
) -> int:
    """Write each draw's header (see `rays`), and put its point in `ends`, which has a spare row.

    `first` is the first draw's number. A choice is twice a site's number, plus 1 for its beads.
    A weight is divided by the chance of its site and its pivot. Returns the number tried.
    """
    size = setup[ws.SIZE]
    n_beads = setup[ws.N_BEADS]
    now = np.int64(0)
    count = 0
    stride = -(-n_beads // MOST_PIVOTS)
    all_sites = np.int64(-1)
    rest_logp = memo[ws.REST_LOGP]
    for draw in range(len(log)):
        header = headers[draw]
        header[0] = share(states[draw], setup, sites, work, stride, all_sites, all_sites) > 0
        header[1] = header[2] = ends_log[draw, ws.GRADIENTS] = 0.0
        thrift = min(max(_PLENTY / (numbers[N_RAYS] + 1), _LEAST_SHARE), 1.0)
        numbers[CREDIT] += thrift * numbers[INCOME]
        is_check = (first + draw) % _CHECK_EVERY == 0
        if not is_check and numbers[CREDIT] <= 0:
            continue
        if not count:
            ws.copy_state(rows, now, ends[len(log)], now, size)
        count += 1
        ws.copy_state(states[draw], now, rows, now, size)
        memo[ws.REST_LOGP] = log[draw, ws.LOG_REST]
        header[1] = -1.0 if is_check else 1.0
        if not is_check:
            turn = numbers[N_RAYS] = numbers[N_RAYS] + 1
            choice = choices[int(turn * _STEPS[0] % 1 * len(choices))]
            n_pivots = -(-n_beads // stride) if choice % 2 else 1
            pivot = int(turn * _STEPS[1] % 1 * n_pivots) * stride if choice % 2 else -1
            weight, gradients = follow(
                rows,
                setup,
                memo,
                table,
                sites,
                squares,
                work,
                stride,
                choice // 2,
                pivot,
                _REACH,
                numbers[LIMIT],
                turn * _STEPS[2] % 1,
            )
            numbers[CREDIT] -= max(gradients, 1)
            ends_log[draw, ws.GRADIENTS] = gradients
            header[2] = weight * len(choices) * n_pivots
        if is_check or header[2] > 0:
            ws.copy_state(rows, now, ends[draw], now, size)
            ends_log[draw, ws.LOG_REST] = memo[ws.REST_LOGP]
    if count:
        ws.copy_state(ends[len(log)], now, rows, now, size)
        memo[ws.REST_LOGP] = rest_logp
    return count
