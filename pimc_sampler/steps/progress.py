"""A ring's columns in PyMC's progress bar."""

import shutil
from typing import Any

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
_TAKEN, _GAP = 84, 3


class RingProgress:
    _accept_stat: str
    _steps_stat: str

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:
        room, columns = shutil.get_terminal_size((160, 24)).columns - _TAKEN, []
        for stat, (title, style) in _COLUMNS.items():
            width = max(len(title), 5)
            if (room := room - width - _GAP) >= 0:
                text = f"{{task.fields[{stat}]{style}}}"
                columns.append(TextColumn(text, table_column=Column(title, width=width)))
        return columns, {stat: [0] * n_chains for stat in _COLUMNS}

    def _make_progressbar_update_functions(self) -> tuple[Any, ...]:
        def update(stats: dict[str, Any]) -> dict[str, Any]:
            return {
                "divergences": stats["divergences"],
                "step_size": stats["step_size"],
                "acceptance_rate": stats[self._accept_stat],
                "n_steps": stats[self._steps_stat],
                "failing": stats["divergences"] > 0,
            }

        return (update,)
