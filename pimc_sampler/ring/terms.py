"""A ring's weight is the product of its terms. The path and the action are two of them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import pytensor.tensor as pt

if TYPE_CHECKING:
    from pimc_sampler.ring.description import Ring

# A ring's variables, by the suffix of their names. That of the beads is "".
Variables = Mapping[str, pt.TensorVariable]


class Term:
    """A factor of the weight, with its record in the trace, its moves and its refusals."""

    # Words by which other terms know it.
    traits: ClassVar[tuple[str, ...]] = ()
    # The message for each word that it cannot go with: another term's trait, or the name of an
    # estimator or a step. "{name}" stands for the ring's name.
    refusals: ClassVar[Mapping[str, str]] = {}

    def check(self, ring: "Ring") -> None:
        """Raise if it cannot serve a ring with these numbers."""

    def frozen(self, ring: "Ring") -> "Term":
        """Give the term as it is now, whatever later becomes of the variables that it reads."""
        return self

    def variables(self, ring: "Ring") -> Variables:
        """Give the variables that the term adds to the model. PyMC picks their steps by type."""
        return {}

    def actions(self, ring: "Ring", variables: Variables) -> dict[str, pt.TensorVariable]:
        """Give minus the term's log density, by the suffix of the `pm.Potential` to hold it."""
        # The density of one of its own `variables` is not repeated here.
        return {}

    def sign_of(self, variables: Variables) -> pt.TensorVariable | None:
        """The true weight over the sampled one. None if that is always 1."""
        return None

    def record(self, ring: "Ring", name: str) -> None:
        """Put in the current model the constants by which a trace knows it."""

    def moves(self, setup: Any) -> list[Any]:
        """List each `ChainMove` that `PMMLangevin` must make for this term's sake."""
        return []


def require_compatible(name: str, terms: Iterable[Term | type[Term]], words: Iterable[str]) -> None:
    """Raise the first refusal of any of the `words`. `name` is the ring's."""
    present = set(words)
    for term in terms:
        for word, message in term.refusals.items():
            if word in present:
                raise ValueError(message.format(name=name))


def no_momenta(what: str) -> dict[str, str]:
    """A refusal that several terms share."""
    text = f"MomentumDistribution has no estimator for {what}. Use a plain RingPolymer."
    return {"MomentumDistribution": text}
