"""Keys for caches of compiled code, which change whenever its source does."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path


@cache
def source_key(*files: str | Path) -> str:
    """Covers `files`, and the modules of this package, which all compiled code calls into."""
    digest = hashlib.sha256(version("rocket-fft").encode())
    for path in (*sorted(Path(__file__).parent.glob("*.py")), *map(Path, files)):
        digest.update(path.read_bytes())
    return digest.hexdigest()
