"""The choices that hang on a system's size and on what its forces cost."""

from typing import TYPE_CHECKING, NamedTuple

from pimc_sampler.springs import Springs

if TYPE_CHECKING:
    from pimc_sampler.ring.description import Ring

# Up to so many coordinates, a search for wells is thorough, and each has control variates of its
# own. The cost of both grows steeply beyond.
FEW_COORDINATES = 6
# A search for wells works on matrices, and takes some seconds for so many coordinates.
_MOST_SEARCHED = 600
# With more coordinates than this, a system is a liquid, a solid or a large molecule.
_MANY_COORDINATES = 36
# GDML's fit grows as the cube of the atoms. In a box, splines serve more than twelve.
_MOST_GDML_ATOMS = 20
_MOST_GDML_ATOMS_IN_A_BOX = 12
# In seconds. GDML takes 5 to 50 µs, and must be far quicker than the call that it replaces.
_WORTH_GDML = 2e-4
# In seconds for each atom. A force field with fixed charges takes up to half of this, and all else
# far more. Splines take a sixtieth, and are evaluated some thirty times for each true force. For
# water in OpenMM, they made an error bar slower.
_SLOW_CALL = 3e-5


class Plan(NamedTuple):
    """The choices that each part of the sampler reads, in place of testing a size or a cost."""

    has_few_coordinates: bool
    has_many_coordinates: bool
    has_many_atoms: bool
    searches_wells: bool
    # Whether each force is so dear that diagnostics and first stages must be short.
    saves_calls: bool
    has_slow_calls: bool
    learns_gdml: bool
    learns_splines: bool

    def in_words(self) -> dict[str, str]:
        """Give each choice as the report prints it."""
        models = ["GDML"] * self.learns_gdml + ["splines"] * self.learns_splines
        return {
            "other wells": "can be searched for" if self.searches_wells else "not searched for",
            "integrator": "multiple time steps" if self.has_many_atoms else "one time step",
            "control variates": "for each coordinate" if self.has_few_coordinates else "shared",
            "model to learn": ", then ".join(models) or "none",
            "diagnostics": "sparing of calls" if self.saves_calls else "in full",
        }


def plan_for(springs: Springs, ring: "Ring | None" = None) -> Plan:
    """Make the plan. Without a `ring`, as for one written by hand, only the size is known."""
    has_few = springs.mass.size <= FEW_COORDINATES
    has_many = springs.mass.size > _MANY_COORDINATES
    has_many_atoms = has_many and len(springs.bead_shape) == 2
    is_external = ring is not None and ring.forces.is_external
    is_slow = False
    learns_gdml = False
    learns_splines = False
    if ring is not None and is_external:
        potential = ring.forces.potential
        n_atoms = springs.bead_shape[0]
        is_slow = potential.call_seconds > _SLOW_CALL * len(potential.code.elements)
        is_wanted = potential.may_fit or potential.surrogate is not None
        is_small = n_atoms <= (_MOST_GDML_ATOMS_IN_A_BOX if ring.cell else _MOST_GDML_ATOMS)
        pays = potential.call_seconds >= _WORTH_GDML
        learns_gdml = is_wanted and is_small and pays and ring.pressure is None
        learns_splines = potential.may_fit and has_many_atoms and is_slow
    return Plan(
        has_few_coordinates=has_few,
        has_many_coordinates=has_many,
        has_many_atoms=has_many_atoms,
        searches_wells=ring is not None and not is_external and (has_few or _has_wells(ring)),
        saves_calls=is_external,
        has_slow_calls=is_slow,
        learns_gdml=learns_gdml,
        learns_splines=learns_splines,
    )


def _has_wells(ring: "Ring") -> bool:
    """Tell whether other minima would be wells. Those of a liquid or a crystal are other phases."""
    is_bulk = ring.cell is not None or ring.path.parity or ring.forces.has_sums()
    return ring.springs.mass.size <= _MOST_SEARCHED and not is_bulk
