"""A HAADF image of SrTiO3 from abTEM's multislice calculation, scanned with motion and fitted.

Its columns have the shape that channelling gives them, which neither simulator of ours draws.
"""

import sys
from argparse import Namespace
from functools import cache

import numpy as np
from scipy import ndimage
from specimens import specimen_row
from tables import Rows, chosen, parser_for, run

from steadystem import Atoms, simulate
from steadystem.model.scan import pixel_grid, rotation, to_sample

_CELL = 3.905  # Å
_CELLS = (4, 4, 20)  # wide enough for the spreading probe, and 7.8 nm thick
_VIBRATIONS = {"Sr": 0.089, "Ti": 0.075, "O": 0.096}  # Å rms on each axis, at room temperature
_SOURCE = 0.3  # Å, Gaussian σ
_SPACING = _CELL / 0.18  # pixels of 18 pm
_SIZE = (256, 256)


@cache
def unit_cell() -> np.ndarray:
    """One cell at 200 kV and 21 mrad, detected at 60 to 150 mrad. Sr is at [0, 0], and is 1."""
    import abtem
    from ase.spacegroup import crystal

    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0)]
    cell = crystal(list(_VIBRATIONS), sites, spacegroup=221, cellpar=_CELL)
    phonons = abtem.FrozenPhonons(cell * _CELLS, num_configs=1, sigmas=_VIBRATIONS, seed=0)
    potential = abtem.Potential(phonons, gpts=320, slice_thickness=_CELL / 2)
    scan = abtem.GridScan((0, 0), (_CELL, _CELL), gpts=14, endpoint=False)
    probe = abtem.Probe(energy=200e3, semiangle_cutoff=21)
    measured = probe.scan(potential, scan, abtem.AnnularDetector(60, 150))
    image = np.squeeze(measured.compute(progress_bar=False).array).astype(float)
    # The square's eight symmetries stand for more phonons, and put each column on its site.
    for axis in (0, 1):
        image = image + np.roll(np.flip(image, axis), 1, axis)
    spectrum = np.fft.fft2(image + image.T)
    image = np.fft.ifft2(ndimage.fourier_gaussian(spectrum, _SOURCE / _CELL * len(image))).real
    return image / image.max()


def scanned(dose: float, tilt: float, angles: tuple[float, ...]) -> tuple[np.ndarray, Atoms]:
    """Eight frames with the gentle preset's motion, and the true Sr and TiO columns."""
    fields = simulate("gentle", frames=8, shape=_SIZE, angles=angles).displacement
    moved = zip(pixel_grid(_SIZE) + fields, np.resize(angles, len(fields)), strict=True)
    points = np.array([to_sample(pixels, angle, _SIZE) for pixels, angle in moved])
    places = np.moveaxis(points @ rotation(tilt), -1, 0) / _SPACING * len(unit_cell())
    mean = dose * ndimage.map_coordinates(unit_cell(), places, order=5, mode="grid-wrap")
    reach = int(np.hypot(*_SIZE) / _SPACING) + 1
    corners = pixel_grid((2 * reach + 1,) * 2).reshape(-1, 2) - reach
    sites = _SPACING * np.concatenate([corners, corners + 0.5]) @ rotation(tilt).T
    truth = Atoms(sites[np.all((sites > 0) & (sites < _SIZE), axis=1)])
    return np.random.default_rng(0).poisson(mean), truth


def multislice(args: Namespace) -> Rows:
    """Multislice SrTiO3, with the specimens' targets."""
    rows = {
        "upright": (60, 0, (0,)),
        "tilt25": (60, 25, (0,)),
        "rotated": (60, 0, (0, 90)),
        "dose10": (600, 0, (0,)),
    }
    for name, (dose, tilt, angles) in chosen(args, rows):
        yield specimen_row(name, *scanned(dose, tilt, angles), {"angles": angles})


CASES = [multislice]

if __name__ == "__main__":
    sys.exit(run(parser_for(__doc__, CASES), CASES))
