"""The combinations that are refused, by the traits of a ring's parts and what is asked of it."""

_GIVE_BOX = (
    "Give one and the same box to pair_potential, ewald or periodic_cell, or give a calculator a "
    "cell that is periodic along all axes."
)
_REFUSED = {
    ("suzuki_chin", "levels"): (
        "action='suzuki_chin' has no estimators for several levels. Use action=\"trotter\"."
    ),
    ("suzuki_chin", "no Hessian"): (
        "action='suzuki_chin' needs second derivatives, which a calculator does not give. "
        'Use action="trotter".'
    ),
    ("suzuki_chin", "RadiusOfGyration"): (
        'RadiusOfGyration has no fourth-order estimator, so action="suzuki_chin" would not '
        'give the accuracy that it promises. Use action="trotter".'
    ),
    ("one level", "Populations"): (
        "q={name!r} has one level. Populations needs a MultiLevelRingPolymer."
    ),
    ("explicit levels", "correlation of a matrix"): (
        "f is a matrix, and marginalize=False has no estimator for its correlation. "
        "Use marginalize=True."
    ),
    ("matsubara", "StagingLangevin"): (
        "vars holds a MatsubaraPath, whose springs staging does not diagonalise. "
        "Use another step, such as NormalModeLangevin."
    ),
    **{
        ("economised", trait): f"max_frequency= gives springs that {what}. Drop one of them."
        for trait, what in (
            ("suzuki_chin", "are fitted for the Trotter action, and not for Suzuki and Chin's"),
            ("exchange", "cannot be cut and joined, as statistics= needs"),
            ("walls or winding", "have no single links, which bounds= and winding=True need"),
            ("MomentumDistribution", "cannot be opened, as MomentumDistribution needs"),
            ("ImaginaryTimeCorrelation", "would put ImaginaryTimeCorrelation off at short times"),
            ("StagingLangevin", "StagingLangevin cannot diagonalise"),
        )
    },
    ("pressure", "no box"): f"pressure= needs a periodic box, and {{name!r}} has none. {_GIVE_BOX}",
    ("needs a box", "no box"): f"q={{name!r}} has no periodic box, which this needs. {_GIVE_BOX}",
    ("pressure", "period"): "pressure= changes the box, but a period is fixed. Drop period=.",
    ("pressure", "walls or winding"): "pressure= cannot move bounds=. Drop one of them.",
    ("pressure", "fixed atoms"): "pressure= moves every atom, but some are fixed. Drop one.",
    ("Pressure", "walls or winding"): (
        "Pressure and Stress have no estimator with bounds= or winding=True. Drop those."
    ),
    (
        "Pressure",
        "fixed atoms",
    ): "Pressure and Stress have no estimator with fixed atoms. Free them.",
    **{
        ("exchange", trait): f"statistics= has no paths that go with {what}. Drop one of them."
        for trait, what in (
            ("box", "a periodic box"),
            ("period", "period="),
            ("walls or winding", "bounds="),
        )
    },
    **{
        ("exchange", asked): f"{asked} follows one particle, and those of {{name!r}} are identical."
        " Use an Observable or an energy of them all."
        for asked in ("per_atom", "RadiusOfGyration", "MomentumDistribution")
    },
    ("exchange", "replicas"): "replicas cannot trade the permutations of {name!r}. Use replicas=1.",
    **{
        (trait, "MomentumDistribution"): f"MomentumDistribution has no estimator for {what}. Use a "
        "plain RingPolymer."
        for trait, what in (
            ("suzuki_chin", "the Suzuki-Chin action"),
            ("levels", "several levels"),
            ("matsubara", "a MatsubaraPath"),
            ("walls or winding", "walls or winding"),
        )
    },
}


def require_compatible(name: str, *traits: str) -> None:
    """`name` is the ring's."""
    for combination, message in _REFUSED.items():
        if set(combination) <= set(traits):
            raise ValueError(message.format(name=name))
