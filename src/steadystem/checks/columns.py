"""Checks of the fitted columns themselves."""

import numpy as np
from scipy.spatial import KDTree

from steadystem.checks.wording import place_of, some
from steadystem.model.finding import CHECK, DO_NOT_USE, Finding
from steadystem.model.result import Result

_CLEAR, _HOPELESS = 5.0, 4.0  # error bars of a height; under the first, detection starts to fail
_FAINT_SHARE = 0.08  # of the columns: fewer may be faint because the edge cuts them
_CROWDED = 3.3  # widths to the third neighbour, under which no floor is left between columns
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


def faint(result: Result) -> Finding | None:
    atoms = result.atoms
    clearness = atoms.heights / atoms.height_errors
    weakest = np.quantile(clearness, _FAINT_SHARE)
    if not weakest < _CLEAR:
        return None
    text = (
        f"The faintest columns stand only {weakest:.1f} error bars above the background, so some "
        "are likely to be missed or invented. Do not count vacancies from this fit; record more "
        "frames."
    )
    level = DO_NOT_USE if np.median(clearness) < _HOPELESS else CHECK
    return Finding(text, level, place_of(atoms.positions[np.argmin(clearness)]))


def crowded(result: Result) -> Finding | None:
    positions = result.atoms.positions
    gap = np.median(KDTree(positions).query(positions, [4])[0]) / result.atom_width
    if not gap < _CROWDED:
        return None
    return Finding(
        f"The columns are barely resolved: neighbours are {gap:.1f} widths apart. Some may be "
        "merged or split, so compare the atoms with the structure that you expect."
    )


def narrow(result: Result) -> Finding | None:
    if result.atom_width >= _NARROWEST:
        return None
    return Finding(
        f"The columns are only {result.atom_width:.2f} px wide (σ), too narrow to be sure that "
        "they are not noise. Record at a higher magnification."
    )
