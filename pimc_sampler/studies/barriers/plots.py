"""Plots of free-energy profiles and of the transmission."""

from collections.abc import Mapping
from typing import Any

from pimc_sampler import _checks
from pimc_sampler.reporting.plots import WIDTH, plain_text


def plot_profile(result: Any, of: str = "centroid") -> Any:
    """The free energy above its lowest point, in a band of two standard errors.

    Parameters
    ----------
    result
        That of `free_energy_profile`, `reaction_rate` or `kinetic_isotope_effect`, or a dict of
        them by their labels.
    of
        "centroid" or "beads".

    Returns
    -------
    A matplotlib figure.
    """
    labelled = result if isinstance(result, Mapping) else {"": result}
    if not all(hasattr(x, "profiles") for x in labelled.values()):
        raise TypeError(
            f"result={_checks.show(result)} is no profile. Give what free_energy_profile, "
            "reaction_rate or kinetic_isotope_effect returned."
        )
    profiles = {
        f"{label} {masses}".strip(): profile
        for label, x in labelled.items()
        for masses, profile in x.profiles.items()
    }
    units = {x.unit for x in profiles.values()}
    if len(units) != 1:
        raise ValueError(f"result has {len(units)} units of energy. Give profiles in one unit.")
    (unit,) = units
    curves = [(x.points, *x.above_lowest(of)) for x in profiles.values()]
    with plain_text() as plt:
        figure, axes = plt.subplots(figsize=(0.7 * WIDTH, 3.8), layout="constrained")
        for points, mean, error in curves:
            axes.plot(points, mean)
            axes.fill_between(points, mean - 2 * error, mean + 2 * error, alpha=0.3)
        if any(profiles):
            axes.legend(axes.lines, profiles)
        axes.set(xlabel="coordinate", ylabel=f"free energy of the {of}" + f" / {unit}" * bool(unit))
    return figure


def plot_transmission(rate: Any) -> Any:
    with plain_text() as plt:
        figure, axes = plt.subplots(figsize=(0.7 * WIDTH, 2.6), layout="constrained")
        axes.plot(rate.times, rate.transmissions)
        axes.set(xlabel="time / fs" if rate.unit else "time", ylabel="transmission")
        axes.set_ylim(min(0.0, *rate.transmissions), 1.05 * max(1.0, *rate.transmissions))
    return figure
