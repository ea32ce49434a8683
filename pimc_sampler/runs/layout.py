"""What one draw's record holds, and how records become the trace that `pm.sample` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pimc_sampler import _names
from pimc_sampler.analysis.arviz_compat import from_groups

# Among the constants, this and a dimension's name give its labels, if they are times.
TIME_LABELS = f"{_names.AUXILIARY}times/"


def is_users(field: dict[str, Any]) -> bool:
    """Whether a field belongs to the model, and so is the same under any release."""
    return field["group"] == "posterior" and _names.AUXILIARY not in field["name"]


@dataclass(frozen=True)
class Layout:
    """Plain lists and dicts, so that it can be stored as JSON.

    Each of `fields` has a group, a name, a dtype and a shape. Statistics that several step
    methods share appear once for each.
    """

    fields: list[dict[str, Any]]
    dims: dict[str, list[str | None]]
    coords: dict[str, list[Any]]

    @property
    def dtype(self) -> np.dtype:
        kinds = ((x["dtype"], tuple(x["shape"])) for x in self.fields)
        return np.dtype([(f"f{index}", *kind) for index, kind in enumerate(kinds)])

    def empty_table(self, chains: int, draws: int) -> np.ndarray:
        return np.empty((chains, draws), np.dtype(self.dtype.descr, align=True))

    def to_trace(
        self,
        table: np.ndarray,
        chains: list[int],
        constants: dict[str, np.ndarray],
        attrs: dict[str, Any],
        labels: dict[str, Any],
    ) -> Any:
        """Make a trace from a row of `table` for each chain, and `constants` by "group/name"."""
        # `labels` are the model's own coordinates, if it is at hand.
        columns: dict[tuple[str, str], list[np.ndarray]] = {}
        for index, field in enumerate(self.fields):
            columns.setdefault((field["group"], field["name"]), []).append(table[f"f{index}"])
        sampled = {"chain": chains, "draw": np.arange(table.shape[1])}

        groups: dict[str, dict[str, xr.Variable]] = {}
        for (group, name), parts in columns.items():
            values = parts[0] if len(parts) == 1 else np.stack(parts, axis=-1)
            groups.setdefault(group, {})[name] = self._named(name, values, list(sampled))
        for key, values in constants.items():
            group, name = key.split("/", 1)
            groups.setdefault(group, {})[name] = self._named(name, values, [])
        times = groups.pop(TIME_LABELS.rstrip("/"), {})
        own = {dim: pd.Index(x, tupleize_cols=False) for dim, x in labels.items() if dim in times}
        labels = self.coords | {dim: x.values for dim, x in times.items()} | own | sampled
        datasets = {}
        for group, variables in groups.items():
            sizes = {dim: n for x in variables.values() for dim, n in x.sizes.items()}
            coords = {dim: labels.get(dim, np.arange(n)) for dim, n in sizes.items()}
            datasets[group] = xr.Dataset(variables, coords, attrs)
        return from_groups(datasets)

    def _named(self, name: str, values: np.ndarray, leading: list[str]) -> xr.Variable:
        named = self.dims.get(name, [])
        own = [
            (named[axis] if axis < len(named) else None) or f"{name}_dim_{axis}"
            for axis in range(values.ndim - len(leading))
        ]
        return xr.Variable(leading + own, values)
