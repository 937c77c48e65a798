"""Whether a folder can be written to, and where the compiled kernels are kept.

`tempfile` cannot answer the first: on Windows, before Python 3.13, it tries an unwritable folder
two billion times. Numba asks through `tempfile`, so it must never be shown such a folder.
"""

import os
import sys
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


def choose_kernel_cache(package: Path = Path(__file__).parent) -> None:
    """Leave Numba's cache where it is if that is writable; else use the user's, or else none."""
    if _is_usable(Path(os.environ.get("NUMBA_CACHE_DIR") or package / "__pycache__")):
        return
    from platformdirs import user_cache_path

    folder = user_cache_path("steadystem", appauthor=False) / "kernels"
    if _is_usable(folder):
        os.environ["NUMBA_CACHE_DIR"] = str(folder)
        if "numba" in sys.modules:
            sys.modules["numba"].config.reload_config()
        return
    from numba.core.dispatcher import Dispatcher

    # Numba has no switch for this, and refuses to define a cached function without a folder.
    Dispatcher.enable_caching = lambda self: None  # type: ignore[method-assign]


def _is_usable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try_writing(folder)
    except OSError:
        return False
    return True
