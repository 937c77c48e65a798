"""Whether a folder can be written to, which only writing to it can tell."""

import os
from pathlib import Path

_BLOCK_BYTES = 4096  # an empty file can still be made on a full disk


def try_writing(folder: Path) -> None:
    """Write a file in ``folder`` and delete it again. Raises `OSError` if that fails."""
    trial = folder / f".trial-{os.urandom(6).hex()}"
    try:
        trial.write_bytes(bytes(_BLOCK_BYTES))
    finally:
        if os.path.lexists(trial):
            trial.unlink()
