"""What an MRC header cannot be trusted with: the file's length, and the sign of its integers."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from steadystem.io.channel import Channel

_IMOD_STAMP = 1146047817
_FRAMES = 16  # spread over the series, to judge the sign by


def check_mrc_length(path: Path) -> None:
    """Raise `EOFError` for a truncated file."""
    header = _header(path)
    item = {0: 1, 1: 2, 2: 4, 3: 4, 4: 8, 6: 2, 12: 2}[header[3]]
    if path.stat().st_size < 1024 + header[23] + math.prod(header[:3]) * item:
        raise EOFError("it is shorter than its header says")


def with_true_sign(path: Path, channel: Channel) -> Channel:
    """The frames as signed or unsigned integers. Programs write both under the modes 0 and 1.

    Read with the wrong sign, the values leap by their whole range between neighbouring pixels. So
    the smoother reading is the right one, and the header decides only if they are equally smooth.
    """
    header = _header(path)
    if header[3] not in (0, 1):
        return channel
    signed, unsigned = (np.dtype(f"{kind}{channel.dtype.itemsize}") for kind in "iu")
    # MRC2014 made bytes signed, and IMOD has a flag for it.
    has_signed_bytes = header[39] & 1 if header[38] == _IMOD_STAMP else header[27] // 10 >= 2014
    stated, other = (signed, unsigned) if header[3] or has_signed_bytes else (unsigned, signed)
    roughness = np.zeros(2)
    for k in np.unique(np.linspace(0, channel.shape[0] - 1, _FRAMES).astype(int)):
        frame = np.asarray(channel.read(int(k)))
        roughness += [np.sum(np.diff(frame.astype(t).astype(float)) ** 2) for t in (stated, other)]
    dtype, notes = stated, channel.notes
    if 2 * roughness[1] < roughness[0]:
        dtype, word = other, "signed" if other == signed else "unsigned"
        notes += (f"{path.name} was read as {word} integers, although its header says otherwise.",)
    return replace(
        channel, dtype=dtype, read=lambda k: np.asarray(channel.read(k)).astype(dtype), notes=notes
    )


def _header(path: Path) -> list[int]:
    return np.fromfile(path, "<i4", 40).tolist()
