"""A ring's columns in PyMC's progress bar."""

from typing import Any

from rich.console import Console
from rich.progress import TextColumn
from rich.table import Column

# In the order in which they find room.
_COLUMNS = {
    "divergences": ("Divergences", ""),
    "acceptance_rate": ("Accepted", ":0.2f"),
    "step_size": ("Step", ":0.3f"),
    "n_steps": ("Gradients", ":.0f"),
}
# What PyMC's own columns need for their headings, and what lies between two columns.
_TAKEN = 84
_GAP = 3
_RECENT_DRAWS = 50


class _MeanAcceptance:
    """The mean acceptance since a chain's settings changed, which tell PyMC's chains apart.

    In warm-up they change with each draw, so it begins from the recent mean of all chains.
    """

    def __init__(self) -> None:
        self._recent = 0.0
        self._sums = dict[Any, tuple[float, int]]()

    def after(self, acceptance: float, stats: dict[str, Any]) -> float:
        self._recent += (acceptance - self._recent) / min(len(self._sums) + 1, _RECENT_DRAWS)
        settings = stats["step_size"], stats.get("alpha")
        total, count = self._sums.get(settings, (self._recent, 1))
        self._sums[settings] = total + acceptance, count + 1
        return (total + acceptance) / (count + 1) if count > 1 else self._recent


class RingProgress:
    _accept_stat: str
    _steps_stat: str

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:
        room = Console().width - _TAKEN
        columns = []
        for stat, (title, style) in _COLUMNS.items():
            width = max(len(title), 5)
            if (room := room - width - _GAP) >= 0:
                text = f"{{task.fields[{stat}]{style}}}"
                columns.append(TextColumn(text, table_column=Column(title, width=width)))
        return columns, {stat: [0] * n_chains for stat in _COLUMNS}

    def _make_progressbar_update_functions(self) -> tuple[Any, ...]:
        mean = _MeanAcceptance()

        def update(stats: dict[str, Any]) -> dict[str, Any]:
            return {
                "divergences": stats["divergences"],
                "step_size": stats["step_size"],
                "acceptance_rate": mean.after(stats[self._accept_stat], stats),
                "n_steps": stats[self._steps_stat],
                "failing": stats["divergences"] > 0,
            }

        return (update,)
