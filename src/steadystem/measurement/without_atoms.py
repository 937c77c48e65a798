"""What can be said of a series that was corrected without atoms, and what cannot be measured."""

from steadystem import __version__
from steadystem.errors import InputError
from steadystem.measurement.words import CITATION
from steadystem.model.result import Result


def check_has_atoms(result: Result, action: str) -> None:
    """Refuse an ``action``, such as "measure", that needs the columns of a fit."""
    if not result.settings.has_atoms:
        raise InputError(
            f"This series was corrected without atoms (--method image), so there are no columns to "
            f"{action}. If the frames show atom columns, fit them again with the default method."
        )


def correction_methods(result: Result) -> str:
    """A paragraph for a paper on how the frames were corrected without atoms."""
    motion = result.estimate.motion
    one_way = motion.slow_axis is not None
    parts = [
        f"The scan distortion of {len(motion.used)} frames, scanned in "
        f"{'one direction' if one_way else 'several directions'}, was estimated for every pixel "
        f"with SteadySTEM {__version__}, assuming {result.estimate.noise.model.title()} noise.",
        f"The model of the scan follows {CITATION}, with a free-form image in place of the atoms.",
        "The corrected image is the average of the measured intensities, each moved to where it "
        "was taken.",
        "A distortion that all frames share cannot be told from the specimen, and remains in it.",
    ]
    if size := result.pixel_size_nm:
        parts.append(f"A pixel measures {size[0]:.4g} nm in y and {size[1]:.4g} nm in x.")
    return " ".join(parts)
