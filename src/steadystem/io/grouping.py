"""Several files to the series in them: one for each detector, without sums and averages."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from steadystem.errors import InputError
from steadystem.io.channel import Channel
from steadystem.io.detectors import detector_in, is_detector
from steadystem.model.likeness import all_unlike, are_unlike, sums_among, traits_of

_SUM_IN_NAME = re.compile(
    r"(?<![a-z])(sum|summed|total|avg|average|averaged|mean|median|integrated|dcfi)(?![a-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Part:
    """One file's share of the series: which channel, and its header without the pixels."""

    path: Path
    index: int
    header: Channel

    @property
    def label(self) -> str:
        """The file's name without its numbers, which the frames of one series have in common."""
        return " ".join(re.findall(r"[^\W\d_]+", self.path.stem)).casefold()


Offers = dict[str | None, list[Part]]
Read = Callable[[Part, int], np.ndarray]


def without_named_sums(by_file: list[list[Part]], notes: list[str]) -> list[list[Part]]:
    """Leave out single images that are called a sum or an average, beside frames that are not."""
    sums = [
        parts[0].path
        for parts in by_file
        if parts[0].header.shape[0] == 1 and _SUM_IN_NAME.search(parts[0].path.stem)
    ]
    rest = [parts for parts in by_file if parts[0].path not in sums]
    if len(sums) >= sum(parts[0].header.shape[0] for parts in rest):
        return by_file
    notes += map(_sum_note, sums)
    return rest


def without_sums(parts: list[Part], read: Read, notes: list[str]) -> list[Part]:
    """Leave out single images that are named unlike the frames and look like their sum.

    The fit screens every frame too. Here the frames after such an image keep their numbers, and
    with them their scan angles.
    """
    places = [(part, k) for part in parts for k in range(part.header.shape[0])]
    labels = Counter(part.label for part, _ in places)
    if 1 not in labels.values():
        return parts
    found = (places[i][0] for i in sums_among([traits_of(read(*place)) for place in places]))
    sums = [part.path for part in found if labels[part.label] == 1]
    notes += map(_sum_note, sums)
    return [part for part in parts if part.path not in sums]


def _sum_note(path: Path) -> str:
    return f"{path.name} was taken for a sum or an average of the frames, and left out."


def by_detector(by_file: list[list[Part]], read: Read) -> Offers:
    """The parts of the series that each detector gives."""
    if all(len(parts) == 1 for parts in by_file):
        parts = [part for (part,) in by_file]
        offers = _by_known_names(parts)
        return offers if len(offers) > 1 else _by_content(parts, read) or offers
    offers = {}
    for parts in by_file:
        seen: Counter[str] = Counter()
        for part in parts:
            name = part.header.name or f"channel {part.index + 1}"
            seen[name] += 1
            offers.setdefault(f"{name} ({seen[name]})" if seen[name] > 1 else name, []).append(part)
    complete = {name: parts for name, parts in offers.items() if len(parts) == len(by_file)}
    if not complete:
        raise InputError(f"{by_file[0][0].path} and the files with it have no detector in common.")
    return complete


def _by_known_names(parts: list[Part]) -> Offers:
    """Detectors that were exported to files of their own, where we know all their names."""
    offers: Offers = {}
    for part in parts:
        in_name = detector_in(part.path.stem) if len(parts) > 1 else None
        offers.setdefault(in_name or part.header.name, []).append(part)
    are_numbered = len({str(name).rstrip("24") for name in offers}) == 1  # DF1, DF2, DF3
    if len(offers) > 1 and (are_numbered or not all(map(is_detector, offers))):
        return {None: parts}
    return offers


def _by_content(parts: list[Part], read: Read) -> Offers:
    """Equally long sets of files with different names, if their images differ as detectors do."""
    sets: dict[str, list[Part]] = {}
    for part in parts:
        sets.setdefault(part.label, []).append(part)
    lengths = {sum(part.header.shape[0] for part in each) for each in sets.values()}
    if len(sets) < 2 or len(lengths) > 1:
        return {}
    first, *others = traits = [traits_of(read(each[0], 0)) for each in sets.values()]
    is_named = any(detector_in(each[0].path.stem) for each in sets.values())
    if lengths == {1} and not is_named:  # a.tif, b.tif, c.tif may have a bad frame among them
        differ = all_unlike(traits)
    else:
        differ = any(are_unlike(first, other) for other in others)
    if not differ:
        return {}
    words = [re.findall(r"[^\W\d_]+", each[0].path.stem) for each in sets.values()]
    common = set.intersection(*map(set, words))
    names = [" ".join(w for w in each if w not in common) or "unnamed" for each in words]
    return dict(zip(names if len(set(names)) == len(sets) else sets, sets.values(), strict=True))
