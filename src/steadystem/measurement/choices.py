"""What the user chooses about a measurement."""

import re
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from skimage.measure import points_in_poly

from steadystem.errors import InputError

Points = tuple[tuple[float, float], ...]
_MOST_COMPONENTS = 100
_NAME = r"[^\W\d_][\w.+/'′() -]{0,30}"


@dataclass(frozen=True, kw_only=True)
class MeasureChoices:
    """What to measure against, and what else to measure. Points are (y, x) in the fit's pixels.

    Lists and arrays are turned into tuples of plain numbers, so choices can be compared, and
    ``MeasureChoices(**dataclasses.asdict(choices))`` survives JSON and saved work.

    Attributes
    ----------
    reference : the unstrained region, as (top, left, bottom, right) or as a polygon's corners.
        Default: the whole image.
    constants : known lattice constants (a), (a, b) or (a, b, angle), in nm and degrees, with a the
        more horizontal. With a ``reference`` they calibrate the image there; without one, strain
        is measured against them.
    lattice_hints : for each grain to correct, three points: a column of sublattice 0, and its
        nearest equivalents along a and along b
    count : whether to count the atoms in each column. The next two imply it.
    components : of the mixture that counts. Default: as the criterion proposes.
    first_count : the atoms in its first component. Default: from the steps in intensity.
    vacuum_level : the image's value with no specimen, or of the bare support. Default: found.
    beam_level : the image's value with the whole beam on the detector, for cross-sections
    profile : the start and end of a line, along which planes of columns are averaged
    profile_width : of the band about that line, in pixels. Default: the whole image.
    straighten : whether to take out of all positions the unevenness of the scan that the reference
        shows
    site_names : such as ("Sr", "Ti", "O"): one for each site, or each species from the brightest
    offset_sites, cage : the sites whose offsets are measured, and those that surround them, by
        number or name. Default: each site among heavier ones.
    offset_sign : -1 reverses the offsets, as for a polarisation that points against them
    subtract_offset : whether to subtract each site's mean offset in the reference
    bonds : examples of two or three points, each on a column. Every like set is measured. A point
        may have its species as a third number, and the example then serves for other images too.
    parallel_bonds : whether to measure only the sets that lie as their example does
    """

    reference: tuple[float, ...] | Points | None = None
    constants: tuple[float, ...] | None = None
    lattice_hints: tuple[Points, ...] = ()
    count: bool = False
    components: int | None = None
    first_count: int | None = None
    vacuum_level: float | None = None
    beam_level: float | None = None
    profile: Points | None = None
    profile_width: float | None = None
    straighten: bool = False
    site_names: tuple[str, ...] | None = None
    offset_sites: tuple[str, ...] | None = None
    cage: tuple[str, ...] | None = None
    offset_sign: int = 1
    subtract_offset: bool = False
    bonds: tuple[tuple[tuple[float, ...], ...], ...] = ()
    parallel_bonds: bool = False

    def __post_init__(self) -> None:
        for spec in fields(self):
            name, value = spec.name, getattr(self, spec.name)
            if spec.default is False:
                value = bool(value)
            elif value is None:
                value = spec.default
            elif name in ("site_names", "offset_sites", "cage"):
                value = _sites(name, value)
            elif name == "bonds":
                value = _examples(value)
            else:
                value = _plain(_checked(name, value))
            object.__setattr__(self, name, value)
        counting = self.count or self.components is not None or self.first_count is not None
        object.__setattr__(self, "count", bool(counting))
        object.__setattr__(self, "lattice_hints", self.lattice_hints or ())


def corners_of(region: ArrayLike) -> np.ndarray:
    """(V, 2) the corners of a rectangle (top, left, bottom, right) or of a polygon."""
    region = _checked("reference", region)
    return region[[[0, 1], [0, 3], [2, 3], [2, 1]]] if region.ndim == 1 else region


def inside(region: ArrayLike | None, positions: np.ndarray) -> np.ndarray:
    """(N,) which positions are in the region; all of them if there is none."""
    if region is None:
        return np.ones(len(positions), bool)
    return points_in_poly(positions, corners_of(region))


def _checked(name: str, value: Any) -> np.ndarray:
    """The choice as an array of the right shape."""
    try:
        x = np.array(value, float)
    except TypeError, ValueError:
        x = np.array(np.nan)
    one = x.ndim == 0
    match name:
        case "reference":
            rule = "top, left, bottom, right in pixels, or three or more corners (y, x)"
            rectangle = x.shape == (4,) and bool(np.all(x[:2] < x[2:]))
            good = rectangle or (x.shape[1:] == (2,) and len(x) > 2)
        case "constants":
            rule, x = "a, or a and b, in nm, and then perhaps their angle in degrees", x.ravel()
            good = 1 <= len(x) <= 3 and x.min() > 0 and bool(np.all(np.abs(x[2:] - 90) < 80))
        case "lattice_hints":
            rule, good = "three points (y, x) for each grain", x.size % 6 == 0
            x = x.reshape(-1, 3, 2) if good else x
        case "profile":
            rule, x = "two different points (y, x)", x.reshape(2, 2) if x.size == 4 else x
            good = x.shape == (2, 2) and bool(np.any(x[0] != x[1]))
        case "components" | "first_count":
            least = int(name == "components")
            rule = f"a whole number from {least} to {_MOST_COMPONENTS}"
            good = one and x in range(least, _MOST_COMPONENTS + 1)
            x = x.astype(int) if good else x
        case "offset_sign":
            rule, good = "1 or -1", one and abs(x) == 1
            x = x.astype(int) if good else x
        case "profile_width":
            rule, good = "a positive number of pixels", one and bool(x > 0)
        case _:
            rule, good = "a number", one
    if not good or not np.isfinite(x).all():
        raise InputError(f"The {name.replace('_', ' ')} must be {rule}, not {value!r}.")
    return x


def _examples(value: Any) -> tuple:
    """The examples of bonds, from one or from a list. Each is its points, or their numbers."""
    try:
        first = np.array(value[0], float) if len(value) else None
        single = first is not None and first.size < 4
        examples = [np.array(each, float) for each in ([value] if single else value)]
        examples = [each.reshape(-1, 2) if each.ndim == 1 else each for each in examples]
    except TypeError, ValueError, KeyError:
        examples = [np.empty(0)]
    for each in examples:
        shaped = each.ndim == 2 and set(each.shape) <= {2, 3} and np.isfinite(each).all()
        if not shaped or len(np.unique(each[:, :2], axis=0)) < len(each):
            raise InputError(f"A bond must be two or three different points (y, x), not {value!r}.")
    return tuple(map(_plain, examples))


def _sites(name: str, value: Any) -> tuple[str, ...] | None:
    """Names or numbers of sites, from a list of them or from a text with commas between them."""
    items = re.split("[,;]", value) if isinstance(value, str) else np.ravel(value).tolist()
    words = tuple(filter(None, (str(item).strip() for item in items)))
    allowed = _NAME if name == "site_names" else rf"{_NAME}|\d+"
    if not all(re.fullmatch(allowed, word) for word in words):
        rule = "start with a letter" if name == "site_names" else "be names or numbers of sites"
        raise InputError(f"The {name.replace('_', ' ')} must {rule}, as in Sr,Ti,O, not {value!r}.")
    return words or None


def _plain(values: np.ndarray) -> Any:
    return values.item() if values.ndim == 0 else tuple(map(_plain, values))
