"""The model's estimators on the cheap forces, which a run evaluates at each of its stops."""

import math
from itertools import filterfalse

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pimc_sampler import _names
from pimc_sampler.diagnostics.bead_error import BeadTerms, bead_term_graphs, terms_suffix
from pimc_sampler.diagnostics.corrections import CHEAP, with_products
from pimc_sampler.estimators.recording import estimators_on, size_of
from pimc_sampler.forces.calculators.properties import needs_true_calculator
from pimc_sampler.methods.surrogates.surrogate import Surrogate, SurrogateTarget
from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.outputs import AuxiliaryOutputs
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.state import Draws


class SurrogateEstimators:
    """See `diagnostics.corrections` for their statistics."""

    def __init__(self, setup: Setup, forces: Surrogate, target: SurrogateTarget) -> None:
        self._outputs = outputs = AuxiliaryOutputs(setup.model, setup.q, target, target.native)
        self._places: dict[str, slice] = {}
        for estimator in filterfalse(needs_true_calculator, _with_known_inputs(setup, target)):
            (graph,) = forces.in_place_of_true([estimator])
            if estimator.name.endswith(_names.HEAT_TERMS):
                self._add(estimator.name, with_products(graph[0], graph[1], graph[2]), 3)
            else:
                self._add(estimator.name, [graph], size_of(setup.model, estimator))
        has_terms = BeadTerms.suits(setup)
        for name, recipe, terms in bead_term_graphs(setup, outputs) if has_terms else []:
            if recipe.kind != "heat" and name + CHEAP in self._places:
                weight, shift, partner = [*terms, setup.model[name]][:3]
                products = forces.in_place_of_true(with_products(weight, partner, -shift))
                self._add(name + terms_suffix(setup.q), products, 1 + 2 * math.prod(recipe.shape))
        outputs.compile()
        self.blanks = {x: np.zeros((2, y.stop - y.start)) for x, y in self._places.items()}

    def _add(self, name: str, graphs: list[pt.TensorVariable], size: int) -> None:
        self._places[name + CHEAP] = self._outputs.add(graphs, size)

    def follow(self, values: dict[str, np.ndarray]) -> None:
        self._outputs.follow(values, afresh=True)

    def at(self, stops: Draws, probe: Probe) -> np.ndarray:
        """Give a row of the cheap estimators for each of the `stops`."""
        wanted = np.ones(len(stops.log), dtype=bool)
        return self._outputs.evaluate(probe.density.transform, stops, wanted)

    def statistics(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: rows[:, place] for name, place in self._places.items()}


def _with_known_inputs(setup: Setup, target: SurrogateTarget) -> list[pt.TensorVariable]:
    """The ring's estimators that depend on no variable which its density does not."""
    model = setup.model
    others = (model.values_to_rvs[x] for x in model.value_vars if x.name in target.other_names)
    known = {setup.q, *others}
    unknown = set(model.basic_RVs) - known
    return [x for x in estimators_on(model, setup.q) if unknown.isdisjoint(ancestors([x], known))]
