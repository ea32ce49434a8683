"""The bead error that economised springs leave in an anharmonic well.

They are fitted to oscillators. For the rest of the force they do no better than Trotter's springs,
so its error is that of `Trotter.bead_terms`, with the harmonic force left out.
"""

import numpy as np

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.ring.paths import Economised
from pimc_sampler.sampler.setup import Setup

# After a ring's name: the error of its free energy, and its energy, both in kT.
ANHARMONIC = _names.AUXILIARY + "anharmonic"
# It costs one gradient in so many draws.
_EVERY = 20
# The ring is turned inside out and shrunk by this factor. A harmonic force then changes by the
# same factor, and a quadratic one by its square.
_TURNED = -0.5
# The error of the energy over that of the free energy. It is 3 in a warm ring, and less in a cold.
_ENERGY_OVER_FREE = 3.0
_FEWEST = 5


class Anharmonicity(Recorder):
    name = "anharmonicity"

    def __init__(self, setup: Setup) -> None:
        springs = setup.springs
        self._reach = springs.beta_n * springs.hbar**2 / (24 * springs.mass.ravel())
        self._statistic = setup.q.name + ANHARMONIC
        self.blanks = {self._statistic: np.full(2, np.nan)}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        ring = setup.ring
        return ring is not None and isinstance(ring.path, Economised) and ring.springs.n_beads > 1

    def record(self, block: Block) -> None:
        for index in [] if block.tuning else block.every(_EVERY):
            probe = block.probe_at(index)
            force = probe.force[1:].copy()
            energy = force.shape[1] - np.sum(probe.modes[1:] * force)
            centroid = probe.beads.mean(axis=0)
            if probe.logp_at(centroid + _TURNED * (probe.beads - centroid)) > -np.inf:
                rest = (force - probe.force[1:] / _TURNED) / (1 - _TURNED)
                block.column(self._statistic)[index] = np.sum(self._reach * rest**2), energy
            block.charge(index, probe.n_gradients)


def anharmonic_error(trace: Trace, name: str) -> float:
    """The share of that ring's energy which is missed. 0 if it is not known."""
    rows = trace.stats[name + ANHARMONIC].values
    if len(rows := rows[np.isfinite(rows).all(axis=-1)]) < _FEWEST:
        return 0.0
    error, energy = rows.mean(axis=0)
    return float(_ENERGY_OVER_FREE * error / energy)


class AnharmonicError(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        findings = []
        for ring in (x for x in trace.rings if x.name + ANHARMONIC in trace.stats):
            if (share := anharmonic_error(trace, ring.name)) > thresholds.AIMED_ERROR:
                count = ring.springs.n_beads
                enough = 2 ** int(np.ceil(np.log2(count * np.sqrt(share / thresholds.AIMED_ERROR))))
                text = (
                    f"The ring {ring.name!r} has too few beads for its anharmonic potential: "
                    f"economised springs are fitted to oscillators, and n_beads={count} misses up "
                    f"to about {share:.1%} of the energy. The error bar does not include that "
                    f"bead error. Use n_beads={enough} or more, or converge."
                )
                findings.append(Finding(text))
        return findings
