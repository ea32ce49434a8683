"""The plot of a free-energy profile, and the report's sections on profiles and rates."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from pimc_sampler import _checks
from pimc_sampler._checks import AccuracyWarning
from pimc_sampler.analysis.estimates import quantity, with_error
from pimc_sampler.reporting import markup
from pimc_sampler.reporting.plots import WIDTH, plain_text
from pimc_sampler.studies.barriers.profile_result import Profile
from pimc_sampler.studies.barriers.rate_result import APPROXIMATE, KineticIsotopeEffect, Rate

Result = Profile | Rate | KineticIsotopeEffect
_N_TABULATED = 13


def plot_profile(result: Result | Mapping[Any, Result], of: str = "centroid") -> Any:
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
    profiles = {label: _profile_of(x) for label, x in _split(labelled).items()}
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


def _split(results: Mapping[Any, Result]) -> dict[str, Profile | Rate]:
    """An isotope effect becomes its two rates."""
    singles: dict[str, Profile | Rate] = {}
    for label, result in results.items():
        if isinstance(result, KineticIsotopeEffect):
            for masses, rate in zip(("own masses", "other masses"), result.rates, strict=True):
                singles[f"{label} {masses}".strip()] = rate
        elif isinstance(result, Profile | Rate):
            singles[str(label)] = result
        else:
            raise TypeError(
                f"result={_checks.show(result)} is no profile. Give what free_energy_profile, "
                "reaction_rate or kinetic_isotope_effect returned."
            )
    return singles


def _profile_of(result: Profile | Rate) -> Profile:
    return result.profile if isinstance(result, Rate) else result


def sections(results: Mapping[Any, Result]) -> list[str]:
    singles = _split(results)
    effects = {str(label): _effect(x) for label, x in results.items()}
    parts = {"Kinetic isotope effect": effects}
    for title, content in _SECTIONS.items():
        parts[title] = {label: content(x) for label, x in singles.items()}
    return [markup.section(title, x.items()) for title, x in parts.items() if any(x.values())]


def _effect(result: Result) -> str:
    if not isinstance(result, KineticIsotopeEffect):
        return ""
    return markup.table(["k/k′", "calls"], [[with_error(result.mean, result.error), result.calls]])


def _verdict(result: Profile | Rate) -> str:
    is_sound = result.reached and not result.warnings
    headline = "Trust this: no check found a fault." if is_sound else "Do not trust this yet."
    notes = [*result.warnings, *[APPROXIMATE] * isinstance(result, Rate)]
    return markup.verdict(headline, is_sound, [*notes, f"It took {result.calls} calls."])


def _rate(rate: Profile | Rate) -> str:
    if not isinstance(rate, Rate):
        return ""
    rows = [
        ["rate", quantity(rate.mean, rate.error, rate.unit)],
        ["if no trajectory came back", f"{rate.qtst:.3g} {rate.unit or ''}"],
        ["transmission", with_error(rate.transmission, rate.transmission_error)],
        ["dividing surface", f"{rate.surface:.4g}"],
    ]
    plot = markup.image("Transmission", partial(_plot_transmission, rate))
    return markup.table(["quantity", "value"], rows) + plot


def _plot_transmission(rate: Rate) -> Any:
    with plain_text() as plt:
        figure, axes = plt.subplots(figsize=(0.7 * WIDTH, 2.6), layout="constrained")
        axes.plot(rate.times, rate.transmissions)
        axes.set(xlabel="time / fs" if rate.unit else "time", ylabel="transmission")
        axes.set_ylim(min(0.0, *rate.transmissions), 1.05 * max(1.0, *rate.transmissions))
    return figure


def _profile(result: Profile | Rate) -> str:
    profile = _profile_of(result)
    every = (len(profile.points) - 1) // (_N_TABULATED - 1)
    columns = (x[::every] for x in (profile.points.round(12) + 0.0, *profile.above_lowest()))
    rows = [
        [f"{x:.4g}", quantity(mean, error, profile.unit)]
        for x, mean, error in zip(*columns, strict=True)
    ]
    plot = markup.image("Free-energy profile", partial(plot_profile, profile))
    return plot + markup.table(["coordinate", "free energy ± standard error"], rows)


def _averages(result: Profile | Rate) -> str:
    profile = _profile_of(result)
    rows = []
    for name in profile.estimators:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            average = profile.average(name)
        texts = " ".join(str(x.message) for x in caught if x.category is AccuracyWarning)
        if not np.ndim(average.mean):
            rows.append([name, quantity(average.mean, average.mcse, average.unit), texts])
    return markup.table(["quantity", "average ± standard error", ""], rows) if rows else ""


_SECTIONS = {
    "Verdict on the barrier": _verdict,
    "Rate": _rate,
    "Free-energy profile": _profile,
    "Averages without the bias": _averages,
}
