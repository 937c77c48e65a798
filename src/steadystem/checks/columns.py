"""Checks of the fitted columns themselves."""

import numpy as np
from scipy.spatial import KDTree

from steadystem.checks.wording import place_of, some
from steadystem.density.shape import rounding
from steadystem.model.finding import CHECK, DO_NOT_USE, Finding
from steadystem.model.result import Result

# Error bars of a height. Under the first, detection starts to fail; if half of the columns are
# under the second, most of the list is wrong.
_CLEAR, _HOPELESS = 4.5, 3.5
_LIGHT_COLUMN, _SEEN = 0.25, 3.0  # of a tall one's height, and the error bars that it needs
_FALSE_SHARE = 0.04  # of the columns; real crystals have up to 0.03, and single atoms about 0.4
_FAINT_SHARE = 0.08  # of the columns: fewer may be faint because the edge cuts them
_CROWDED = 3.3  # widths to the third neighbour, under which no floor is left between columns
_OVAL = 1.6  # the ratio of the axes; real frames have up to 1.35, and 2 rad of coma give about 2
_NARROWEST = 0.8  # px


def odd(result: Result) -> Finding | None:
    atoms = result.atoms
    texts = [
        f"{text}: {some(atoms.ids[atoms.status == status], 'atom')}."
        for status, text in (("faded", "No significant height"), ("ran away", "Ran away"))
        if np.any(atoms.status == status)
    ]
    if not texts:
        return None
    text = " ".join([*texts, "Delete or move them, and refine again."])
    return Finding(text, place=place_of(atoms.positions[atoms.status != "ok"][0]))


def unsure(result: Result) -> Finding | None:
    """Whether the list of columns is in doubt, by their probabilities or by their heights."""
    atoms = result.atoms[np.isnan(result.atoms.first_heights)]  # not those of a first detector
    if not len(atoms):
        return None
    clearness, false = atoms.heights / atoms.height_errors, np.nansum(1 - atoms.probabilities)
    weakest, place = np.quantile(clearness, _FAINT_SHARE), atoms.positions[np.argmin(clearness)]
    if false > max(_FALSE_SHARE * len(atoms), 1):
        text = (
            f"At least {false:.0f} of the {len(atoms)} atoms are likely to be noise, or the "
            f"texture of a support: the faintest stand {weakest:.1f} error bars above the "
            "background. As many may be missed, so counts, densities and neighbour distances are "
            "rough. The table gives each atom's probability. More frames help against noise, and "
            "a thinner support against texture."
        )
    elif weakest < _CLEAR:
        text = (
            f"The faintest columns stand only {weakest:.1f} error bars above the background, so "
            "some are likely to be missed or invented. Do not count vacancies from this fit; "
            "record more frames."
        )
    elif (tall := np.quantile(clearness, 0.9)) * _LIGHT_COLUMN < _SEEN:
        text = (
            f"Even the tall columns stand only {tall:.0f} error bars above the background, so any "
            f"kind under {_SEEN / tall:.0%} of their height may be missing altogether. If your "
            "structure has such columns, record more frames."
        )
    else:
        return None
    return Finding(text, DO_NOT_USE if np.median(clearness) < _HOPELESS else CHECK, place_of(place))


def crowded(result: Result) -> Finding | None:
    positions = result.atoms.positions
    gap = np.median(KDTree(positions).query(positions, [4])[0]) / result.atom_width
    if not gap < _CROWDED:
        return None
    return Finding(
        f"The columns are barely resolved: neighbours are {gap:.1f} widths apart. Some may be "
        "merged or split, so compare the atoms with the structure that you expect."
    )


def oval(result: Result) -> Finding | None:
    """Whether the shape that all columns share is far from round, on the specimen's own scale."""
    to_round = rounding(result.estimate.density.ellipticity)[0] / (result.pixel_size_nm or (1, 1))
    if not (ratio := np.linalg.cond(to_round)) > _OVAL:
        return None
    return Finding(
        f"The columns are {ratio:.1f} times as long as they are wide. If the probe or a tilt of "
        "the specimen does that, their positions are biased: correct it. If each is a pair of "
        "columns, give the Column width of one."
    )


def narrow(result: Result) -> Finding | None:
    if result.atom_width >= _NARROWEST:
        return None
    return Finding(
        f"The columns are only {result.atom_width:.2f} px wide (σ), too narrow to be sure that "
        "they are not noise. Record at a higher magnification."
    )
