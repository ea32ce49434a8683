"""One test for every move: started from exact samples, it must leave their averages as they are."""

import numpy as np

from pimc_sampler._jit.decorators import C_FUNCTION
from pimc_sampler.sampler.compiled_moves import PROPOSED
from pimc_sampler.sampler.moves import Proposal, attempt
from pimc_sampler.springs import to_modes


class Compiled:
    """A compiled move as an ordinary one."""

    name = "compiled"

    def __init__(self, move):
        self.move = move

    def propose(self, value, density, rng):
        slate, function, data = self.move
        basis = to_modes(np.eye(len(value)))
        modes = np.ascontiguousarray(basis @ value)
        new = np.empty(value.shape)
        slate["uniforms"] = rng.random(3)
        if C_FUNCTION(function)(modes.ctypes.data, new.ctypes.data, data) != PROPOSED:
            return Proposal(value, -np.inf)
        beads = basis.T @ new
        own = slate[0].log_jacobian + slate[0].log_odds
        return Proposal(beads, density(beads) - density(value) + own)


def assert_exact(move, samples, density, features, repeats=5):
    """`samples` are independent. `features` maps one to numbers, whose spread is checked too."""
    rng = np.random.default_rng(0)
    changes = []
    moved = 0
    centre = np.mean([np.ravel(features(x)) for x in samples], axis=0)
    for start in samples:
        value = start
        for _ in range(repeats):
            value, _ = attempt(move, value, density, rng)
        before, after = (np.ravel(features(x)) - centre for x in (start, value))
        changes.append([after - before, after**2 - before**2])
        moved += not np.array_equal(value, start)
    assert moved > len(samples) / 10, "It hardly moves."
    drift = np.mean(changes, axis=0)
    error = np.std(changes, axis=0) / np.sqrt(len(samples))
    assert np.all(abs(drift) <= 4 * error + 1e-12), f"It drifts by {drift} ± {error}."


def with_ratio(move, change):
    """`move`, with `change` applied to its log ratio."""
    propose = move.propose

    def broken(*arguments):
        proposal = propose(*arguments)
        return proposal._replace(log_ratio=change(proposal.log_ratio))

    move.propose = broken
    return move
