"""Noticing that another code has died, repeats itself, or hands out someone else's results."""

from typing import NamedTuple

import numpy as np

from pimc_sampler.forces.calculators.outside_code import NotConverged, OutsideCode, Results

# A code that fails at random for one structure in ten is taken for dead once in 1e8 failures.
_TRIES = 8
# A copy calculates one bead twice in its rings 1, 2, 4 and so on, and then in one of so many. After
# a mismatch it does in each of so many, and a second mismatch among those ends the run.
_REPEAT_EVERY = 32
# Another chain's forces differ by about their own size. Those of a loosely converged calculation
# differ by less than this share and these eV/Å, and its energies by more than these eV.
_SHARE = 0.2
_FORCE_NOISE = 0.01
_SAME_ENERGY = 1e-6


class _Known(NamedTuple):
    points: np.ndarray
    deformation: np.ndarray
    results: Results


class ConsistencyChecks:
    """Checks on a calculator while it runs. They raise, so that a spoilt draw is never stored."""

    def __init__(self, code: OutsideCode) -> None:
        self._code = code
        # A few beads of the first ring, of the latest, and of the latest before it was copied.
        self._first: _Known | None = None
        self._known: _Known | None = None
        self._originals: _Known | None = None
        self._n_rings = self._n_repeats_due = 0

    def passed(self, points: np.ndarray, deformation: np.ndarray, results: Results) -> None:
        ends = sorted({0, len(points) - 1})
        latest = _Known(points[ends], deformation.copy(), Results(*(x[ends] for x in results)))
        if (earlier := self._known) is not None:
            self._require_fresh(earlier, points, results)
        self._first = self._first or latest
        self._known = latest
        if not self._code.is_copy:
            self._originals = latest
            return
        self._n_rings += 1
        is_due = self._n_rings.bit_count() == 1 or not self._n_rings % _REPEAT_EVERY
        if self._n_rings <= 2 and self._originals:  # its new folder may lack an input
            self._repeat(self._originals)
        elif is_due or self._n_repeats_due:
            # A calculator remembers its last structure, so another is asked for.
            self._repeat(earlier if earlier and len(points) == 1 else latest)

    def failed(self, reason: str) -> None:
        if (known := self._known) is None:
            return
        for attempt in range(_TRIES):
            if self._again(known, attempt % len(known.points)) is not None:
                return
        raise RuntimeError(
            f"The calculator has stopped working: it now fails ({reason}) even for structures that "
            "it has calculated before. Check its licence, its disk space and its own log."
        )

    def _require_fresh(self, earlier: _Known, points: np.ndarray, results: Results) -> None:
        """Two structures may have one result by symmetry. A code is stuck if a third has it too."""
        energies, forces = results[:2]
        before = earlier.points[-1], earlier.results.energies[-1]
        if len(points) > 1:
            before = points[-2], energies[-2]
        if energies[-1] != before[1] or not forces[-1].any() or np.all(points[-1] == before[0]):
            return
        for known in filter(None, (earlier, self._first)):
            if not np.allclose(known.results.forces[0], forces[-1], 0, _FORCE_NOISE):
                again = self._again(known, 0)
                if again is not None and np.array_equal(again.forces[0], forces[-1]):
                    raise RuntimeError(
                        "The calculator has stopped working: it gives the same energy and forces "
                        "for every structure. It may be reading an old output file. Check its "
                        "licence, its disk space and its own log."
                    )
                return

    def _again(self, known: _Known, index: int) -> Results | None:
        try:
            results = self._code.calculate(known.points[[index]], known.deformation, False)
        except NotConverged:
            return None
        return results if results.are_finite else None

    def _repeat(self, known: _Known) -> None:
        again = self._again(known, 0)
        energies, forces = known.results[:2]
        differs = (
            again is not None
            and abs(again.forces[0] - forces[0]).max() > _SHARE * abs(forces).max() + _FORCE_NOISE
            and abs(again.energies[0] - energies[0]) > _SAME_ENERGY
        )
        if differs and self._n_repeats_due:
            raise RuntimeError(
                "The calculator gave different results for one structure, twice over. Its copies "
                "in the workers may share a file or a connection, or lack an input file. Pass "
                "calculator= a function that makes one with a folder of its own, or sample with "
                "cores=1 and no executor."
            )
        self._n_repeats_due = _REPEAT_EVERY if differs else max(self._n_repeats_due - 1, 0)
