"""The tracks as they are shown: averaged as the user asked, and without absent columns. No Qt."""

from functools import lru_cache

import numpy as np

from steadystem.changes.survey import is_present
from steadystem.gui.session.state import Session
from steadystem.model.atoms import Atoms
from steadystem.model.changes import Tracks


def shown_tracks(session: Session) -> tuple[Tracks, np.ndarray]:
    """The session's tracks, and (K, N) whether each column is there in each frame."""
    assert session.tracks and session.result
    return _averaged(session.tracks, session.result.atoms, session.options.window)


@lru_cache(1)
def _averaged(tracks: Tracks, atoms: Atoms, window: int) -> tuple[Tracks, np.ndarray]:
    tracks = tracks.averaged(window) if window > 1 else tracks
    return tracks, is_present(tracks.heights, tracks.height_errors, atoms.heights)
