"""Choices that change what is shown or measured, but not the fit. They are saved with the work."""

from dataclasses import dataclass

from steadystem.measurement.precision import MARGIN


@dataclass
class Options:
    """Each is a plain value, with a default that older files fall back on."""

    picometres: bool = True  # read it through `Session.unit`
    snap: bool = True
    remove_shift: bool = True
    field_scale: float | None = None
    magnification: int | None = None
    line: int | None = None
    measured_frames: tuple[int, ...] = ()  # those that Measure takes the columns from, if not all
    window: int = 1  # frames that the tracks are averaged over
    vectors: tuple[tuple[float, float], ...] | None = None
    kind: int | None = None
    margin: float = MARGIN
    map: str | None = None  # of the Measure step; None for the strain that varies most
    question: str | None = None  # the title of its page; None for the page that has that map
    mean_region: tuple[float, ...] | None = None  # top, left, bottom and right
    histogram: bool = False
    figure: str | None = None  # the name of the one in the figure dialog
    exported: tuple[str, ...] | None = None  # the figures that go with the measures, once chosen
    export_formats: tuple[str, ...] = ("pdf", "png", "csv")
    direction: int | None = 0  # whose pairs are drawn; None for all
