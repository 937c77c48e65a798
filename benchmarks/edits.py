"""The kinds of edit that users make to a fit, each on three atoms."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from truth import SPACING

from steadystem import Atoms, Result, Series, Settings, pipeline
from steadystem.model.progress import finish
from steadystem.model.result import Detection


def edited_fits(series: Series, detection: Detection) -> dict[str, tuple[Result, Atoms]]:
    """By the edit's name: a fit, and its atoms after the edit."""

    def refined(start: Detection | Result, atoms: Atoms) -> Result:
        return finish(pipeline.refine_steps(series, Settings(), start, atoms))

    whole = refined(detection, detection.atoms)
    atoms = whole.atoms
    three = np.argsort(np.hypot(*(atoms.positions - atoms.positions.mean(0)).T))[[0, 30, 90]]
    others = np.delete(np.arange(len(atoms)), three)

    def moved(offset: tuple[float, float]) -> Atoms:
        positions = atoms.positions.copy()
        positions[three] += offset
        return replace(atoms, positions=positions)

    def added(fit: Result, offset: tuple[float, float], ids: np.ndarray) -> tuple[Result, Atoms]:
        positions = np.vstack([fit.atoms.positions, atoms.positions[three] + offset])
        return fit, Atoms(positions, ids=np.append(fit.atoms.ids, ids))

    surplus = added(whole, (SPACING / np.sqrt(3), 0), atoms.ids.max() + 1 + np.arange(3))
    lacking, unaware = (
        refined(start, detection.atoms[others])
        for start in (detection, _blind_to(detection, detection.atoms.positions[three]))
    )
    return {
        "moved by 1.5 px": (whole, moved((0.9, -1.2))),
        "moved by 4 px": (whole, moved((2.4, -3.2))),
        "deleted": (whole, atoms[others]),
        "put back": added(lacking, (1, -1), atoms.ids[three]),
        "added where there is none": surplus,
        "deleted where there is none": (refined(*surplus), atoms),
        "added where detection missed a bright column": added(unaware, (1, -1), atoms.ids[three]),
    }


def _blind_to(detection: Detection, points: np.ndarray) -> Detection:
    """The detection as if it had found no columns at these points."""
    estimate, density = detection.estimate, detection.estimate.density
    kept = KDTree(points).query(density.positions)[0] > detection.atom_width
    estimate = replace(estimate, density=density.only(kept), helper=estimate.helper[kept])
    return replace(detection, estimate=estimate)
