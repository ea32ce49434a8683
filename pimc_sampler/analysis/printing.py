"""Numbers with their errors, as results print them."""

from typing import Any

import numpy as np

from pimc_sampler.thresholds import SURELY

PLAIN = "plain mean"
PRIMITIVE = "primitive estimator"
_MOST_ROWS = 80


def method_note(method: str, gain: Any) -> str:
    if np.max(gain) <= 1:
        return PRIMITIVE if method == PRIMITIVE else PLAIN
    least, most = (two_digits(extreme(gain)) for extreme in (np.min, np.max))
    return f"{method} gain {least}×" + ("" if least == most else f" to {most}×")


def quantity(mean: Any, error: Any, unit: str | None) -> str:
    return f"{with_error(mean, error)} {unit}" if unit else with_error(mean, error)


def is_resolved(value: Any, error: Any) -> Any:
    return np.abs(value) >= SURELY * np.asarray(0.0 if error is None else error)


def bead_text(bead_error: Any, bead_mcse: Any) -> str:
    if bead_error is None:
        return "not estimated"
    if not is_resolved(bead_error, bead_mcse):
        return f"lost in noise (± {two_digits(bead_mcse)})"
    if not bead_mcse:
        return two_digits(bead_error, "+")
    return f"{two_digits(bead_error, '+')} ± {float(f'{bead_mcse:.1g}'):g}"


def bead_note(bead_error: Any, bead_mcse: Any) -> str:
    return f", bead error {bead_text(bead_error, bead_mcse)}"


def statement(name: str, mean: Any, error: Any, unit: str | None, about: str) -> str:
    if np.ndim(mean):
        return f"{name} {about}:{rows(name, mean, error, unit)}"
    return f"{name} = {quantity(mean, error, unit)} {about}"


def entry_name(name: str, index: tuple[Any, ...], labels: tuple[Any, ...] = ()) -> str:
    places = [axis[i] for axis, i in zip(labels, index, strict=True)] if labels else index
    texts = [f"{x:.4g}" if isinstance(x, float | np.floating) else str(x) for x in places]
    return f"{name}[{', '.join(texts)}]" if index else name


def rows(
    name: str, mean: Any, error: Any, unit: str | None, beads: Any = (None, None), labels: Any = ()
) -> str:
    """A new line for each entry of an array, or for those at the ends of a long one."""
    mean, error, *gaps = np.broadcast_arrays(mean, error, *(np.array(x, object) for x in beads))
    indices = list(np.ndindex(mean.shape))
    half = _MOST_ROWS // 8
    if skipped := (len(indices) > _MOST_ROWS) * (len(indices) - 2 * half):
        del indices[half:-half]
    names = [entry_name(name, index, labels) for index in indices]
    width = max(map(len, names), default=0)
    lines = [
        f"{text:{width}} = {quantity(mean[i], error[i], unit)}"
        + ("" if gaps[0][i] is None else bead_note(*(x[i] for x in gaps)))
        for text, i in zip(names, indices, strict=True)
    ]
    lines[half:half] = [f"... and {skipped} more, in .mean"] * bool(skipped)
    return "".join(f"\n  {line}" for line in lines)


def two_digits(value: Any, sign: str = "") -> str:
    return f"{float(f'{value:.2g}'):{sign}g}"


def with_error(value: Any, error: Any) -> str:
    """Format a value and its error, both to the error's second digit."""
    if not (np.isfinite(value) and 0 < error < np.inf):
        return f"{value:.6g} ± {error:.2g}"
    decimals = 1 - int(np.floor(np.log10(error)))
    if -3 <= decimals < 0:
        return f"{round(float(value), decimals):.0f} ± {round(float(error), decimals):.0f}"
    if 0 <= decimals <= 10:
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    digits = int(np.clip(np.log10(max(abs(value), error) / error) + 1, 1, 15))
    return f"{value:.{digits}e} ± {error:.1e}"
