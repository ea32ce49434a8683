"""A checkpoint folder: what it says about its run."""

import json
import warnings
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pimc_sampler import _checks, _names
from pimc_sampler._memory import require_bytes
from pimc_sampler.runs import files
from pimc_sampler.runs.files import CheckpointError, damaged
from pimc_sampler.runs.layout import Layout
from pimc_sampler.runs.stores import ChainFiles, ChainResult, StoredChain

FORMAT = "pimc-sampler checkpoint"
VERSION = 1
MANIFEST = "run.json"
CONSTANTS = "constants.npz"
LOCK = "run.lock"
# In a study's folder: the calls that it has made outside its chains.
CALLS = "calls.npz"
# What a run that was killed in its first moments can leave behind.
_BEFORE_MANIFEST = {CALLS, CALLS + ".tmp", LOCK, MANIFEST + ".tmp", CONSTANTS + ".tmp", CONSTANTS}
Chains = Mapping[int, ChainResult | StoredChain]


@dataclass(frozen=True)
class Manifest:
    layout: Layout
    settings: dict[str, Any]
    # The model's terms and estimators at fixed points. Unlike a graph's hash, they do not
    # depend on the version of PyTensor.
    probes: list[float]
    constants: dict[str, np.ndarray]
    # The model's coordinates, which are not stored.
    labels: dict[str, Any] = field(default_factory=dict)

    def to_trace(self, results: Chains, draws: int, **attrs: Any) -> Any:
        constants = dict(self.constants)
        for ring in next(iter(results.values())).moments:
            moments = np.stack([result.moments[ring] for result in results.values()])
            moments[:, 3] /= np.maximum(moments[:, 0], 1)  # from a sum of squares to a variance
            constants[f"constant_data/{ring}{_names.MOMENTS_DATA}"] = moments
        attrs |= {"tuning_steps": self.settings["tune"], "inference_library": "pimc_sampler"}
        table = self._table(list(results.values()), draws)
        return self.layout.to_trace(table, list(results), constants, attrs, self.labels)

    def _table(self, chains: list[ChainResult | StoredChain], draws: int) -> np.ndarray:
        """Chains that ran in this process share one already."""
        table = chains[0].records.base if isinstance(chains[0], ChainResult) else None
        if not (isinstance(table, np.ndarray) and table.shape == (len(chains), draws)):
            table = self.layout.empty_table(len(chains), draws)
            for chain, room in zip(chains, table, strict=True):
                chain.copy_to(room)
        return table

    def longest_trace(self, results: Chains, warns: bool = True) -> Any:
        """Keep the chains and length that hold most draws, as an interrupted `pm.sample` does."""
        lengths = {index: result.count for index, result in results.items()}
        draws = max(lengths.values(), key=lambda n: (n * sum(x >= n for x in lengths.values()), -n))
        kept = {index: results[index] for index, length in lengths.items() if length >= draws}
        if warns and len(set(lengths.values())) > 1:
            warnings.warn(
                f"The chains have {list(lengths.values())} draws so far. The trace holds the "
                f"first {draws} of the chains {list(kept)}.",
                stacklevel=3,
            )
        require_memory(self.layout, len(kept), draws, copies=1)
        return self.to_trace(kept, draws)


def require_memory(layout: Layout, chains: int, draws: int, copies: int) -> None:
    require_bytes(
        layout.dtype.itemsize * chains * draws * copies,
        f"A trace of draws={draws} in {chains} chains",
        "Use keep_beads=False, which stores only observables and statistics, or fewer draws.",
    )


def read_manifest(folder: Path) -> Manifest | None:
    """Read what a folder says of its run, or give None if it is free for a new one."""
    path = folder / MANIFEST
    label = f"checkpoint={str(folder)!r}"
    if folder.exists() and not folder.is_dir():
        raise CheckpointError(f"{label} is a file. Give a new or empty folder.")
    if not path.exists():
        names = {entry.name for entry in folder.glob("*")}
        if any(name.startswith("chain-") for name in names) and CONSTANTS in names:
            raise damaged(path, "it is missing")
        if names - _BEFORE_MANIFEST or (CONSTANTS in names and MANIFEST + ".tmp" not in names):
            raise CheckpointError(
                f"{label} holds something else: {_checks.show(sorted(names))}. "
                "Give a new or empty folder."
            )
        return None
    try:
        document = json.loads(path.read_bytes())
    except ValueError as error:
        raise damaged(path, error) from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise CheckpointError(f"{label} holds something else's {MANIFEST}. Give a new folder.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise CheckpointError(
            f"{label} has the newer format version {version}, and this release reads up to "
            f"{VERSION}. Upgrade pimc-sampler."
        )
    body = document.get("run", {})
    if version != VERSION or _checksum(body) != document.get("crc32"):
        raise damaged(path, "its checksum or version is wrong")
    constants = files.read_arrays(folder / CONSTANTS)
    return Manifest(Layout(**body["layout"]), body["settings"], body["probes"], constants)


def write_manifest(folder: Path, manifest: Manifest) -> None:
    body: dict[str, Any] = {"layout": asdict(manifest.layout), "settings": manifest.settings}
    body["probes"] = manifest.probes
    document = {"format": FORMAT, "version": VERSION, "crc32": _checksum(body), "run": body}
    files.draft_of(folder / MANIFEST).touch()  # marks the constants as ours, should we die here
    files.replace_file(folder / CONSTANTS, files.pack_arrays(manifest.constants))
    files.replace_file(folder / MANIFEST, json.dumps(document, indent=1).encode())


def _checksum(body: Any) -> int:
    return zlib.crc32(json.dumps(body, sort_keys=True).encode())


def read_chains(folder: Path, manifest: Manifest) -> dict[int, StoredChain]:
    indices = range(manifest.settings["chains"])
    return {index: ChainFiles(folder, index, manifest.layout.dtype).check() for index in indices}


def load_run(checkpoint: str | Path, *, chains: Sequence[int] | None = None) -> Any:
    """Open a checkpoint without its model. The run may be unfinished, or still going.

    Parameters
    ----------
    checkpoint
        The folder.
    chains
        Picks some by number. Chains of unequal length are cut to match, so a single one gives all
        of its draws.

    Returns
    -------
    A trace, like that of `pm.sample`.
    """
    folder = Path(checkpoint)
    manifest = read_manifest(folder)
    if manifest is None:
        raise CheckpointError(f"checkpoint={str(folder)!r} holds no run. Check the path.")
    results = read_chains(folder, manifest)
    if chains is not None:
        if not len(chains) or not set(chains) <= set(results):
            raise ValueError(f"chains={chains} is not allowed. Choose from {list(results)}.")
        results = {index: results[index] for index in chains}
    return manifest.longest_trace(results)
