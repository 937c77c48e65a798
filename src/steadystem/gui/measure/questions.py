"""A page for each question that a user brings: strain, polarisation, bonds, composition, counts."""

from functools import partial
from typing import Any

import numpy as np

from steadystem.gui.measure.lattice import LatticePage
from steadystem.gui.measure.page import Page, among, box_of
from steadystem.gui.panels.controls import Choice, Note, parse_list
from steadystem.gui.panels.plot import Plot
from steadystem.measurement import words
from steadystem.plots.curves import draw_criterion, draw_histogram
from steadystem.plots.maps import SITES

_OF_STRAIN = ("exx", "eyy", "exy", "rotation", "spacing", "c_over_a", "cell_angle")
_NO_REFERENCE = (
    "Until you draw a region over unstrained crystal, bands of strain count as the scan's error."
)
_PAIR = ("Click a column.", "Now click the column at the bond's other end.")
_ANGLE = (
    "Click the first column, such as a B site.",
    "Now click the column at the angle, such as the oxygen.",
    "Now click the last column.",
)


class _AgainstReference(Page):
    def add_reference(self, what: str) -> None:
        panel = self.panel
        self.draw = self.drag_tool(
            "Draw region",
            f"Drag a rectangle over {what}, as wide as you can.",
            lambda ends: panel.choose(reference=box_of(ends)),
            box=True,
        )
        self.whole = panel.button(
            "Whole image",
            "Take the whole image as the reference.",
            partial(panel.choose, reference=None),
            lambda: self.choices.reference,
        )
        self.add("Reference", self.draw, self.whole)


class StrainPage(_AgainstReference):
    title = "Strain"
    tip = "How is the lattice stretched, sheared or turned? Also spacings, c/a and misorientation."

    def build(self) -> None:
        self.add_reference("unstrained crystal")
        self.constants = self.field(
            "constants",
            "a, b, angle",
            "In nm and degrees, as projected. With a drawn region they calibrate the image there; "
            "without one, strain is measured against them.",
            lambda text: parse_list(text, ranges=False) or None,
        )
        self.calibrate = self.panel.button(
            "Use as pixel size",
            "Give the series the pixel size that the constants imply, for scale bars and exports.",
            self._calibrate,
        )
        self.straighten = self.switch(
            "straighten",
            "Straighten the scan by the reference",
            "Take out of all positions the bands of false strain that the reference shows.",
        )
        self.about = Note()
        self.add("Lattice constants (nm)", self.constants, self.calibrate)
        self.column.addWidget(self.straighten)
        self.column.addWidget(self.about)

    def maps(self, offered: list[str]) -> list[str]:
        return among(offered, *_OF_STRAIN)

    def refresh(self) -> None:
        super().refresh()
        measured = self.measured
        self.calibrate.setVisible(bool(measured and measured.reference.calibrated))
        lines = words.turn_lines(measured) + words.calibration_lines(measured) if measured else []
        uneven = measured and measured.unevenness
        if uneven and uneven.size.any() and self.choices.reference is None:
            lines.append(_NO_REFERENCE)
        self.about.say("\n".join(lines))

    def _calibrate(self) -> None:
        session, display = self.workspace.session, self.workspace.display
        session.calibrate(self.measured.pixel_size_nm)
        display.layers.calibrate(session.series.pixel_size_nm)
        display.look_at_all()


class PolarisationPage(_AgainstReference):
    title = "Polarisation"
    tip = "How far, and which way, are columns off the centres of their cages?"

    def build(self) -> None:
        self.site = self._sites("offset_sites", "The columns whose offsets are measured.")
        self.cage = self._sites("cage", "The columns around them, whose centre is the zero.")
        self.about = Note()
        self.reverse = self.switch(
            "offset_sign",
            "Reverse the arrows",
            "For a polarisation that points against the offset, as in PbTiO3 seen by its cations.",
            (1, -1),
        )
        self.subtract = self.switch(
            "subtract_offset",
            "Subtract reference",
            "Subtract the reference's mean offset, which specimen tilt and coma cause.",
        )
        self.dumbbells = self.panel.button(
            "Measure the dumbbells' direction",
            "In wurtzite or zincblende, the polarity is the direction of a bond.",
            lambda: self.panel.pages[BondsPage.title].add_example(self.measured.dumbbell, "angle"),
        )
        self.add("Offset of", self.site, "among", self.cage)
        self.column.addWidget(self.about)
        self.column.addWidget(self.dumbbells)
        self.add(self.reverse, self.subtract)
        self.add_reference("crystal that is not polar")

    def maps(self, offered: list[str]) -> list[str]:
        return among(offered, "offset", "c_over_a")

    def refresh(self) -> None:
        super().refresh()
        measured = self.measured
        self.dumbbells.setVisible(bool(measured) and measured.dumbbell is not None)
        if measured is None:
            return
        cages = "; ".join(words.cage_lines(measured)[:3])
        self.about.say(cages or "No site has a symmetric cage, so there are no offsets.")
        species = measured.lattice.cells[0].species if measured.lattice.cells else np.empty(0)
        groups = [np.flatnonzero(species == each).tolist() for each in np.unique(species)]
        items = {"": "automatic"} | {
            ",".join(map(str, sites)): ", ".join(map(measured.lattice.label, sites))
            for sites in groups
        }
        for box, chosen in ((self.site, self.choices.offset_sites), (self.cage, self.choices.cage)):
            value = ",".join(chosen or ())
            box.offer([(text, each) for each, text in ({value: value} | items).items()], value)

    def _sites(self, name: str, tip: str) -> Choice:
        box = self.panel.choice(tip, lambda sites: self.panel.choose(**{name: sites or None}))
        box.setMinimumContentsLength(3)
        return self.panel.while_idle(box)


class BondsPage(Page):
    title = "Bonds"
    tip = "How long are the bonds, and at what angle? Dumbbells and octahedral tilts."

    def build(self) -> None:
        self.pair = self.pick_tool(
            "Click a bond",
            "Click two columns. Every like pair gets its length, direction and intensity ratio.",
            _PAIR,
            lambda rows: self.add_example(self.points_of(rows), "length"),
        )
        self.angle = self.pick_tool(
            "Click an angle",
            "Click three columns, such as B, O and B. Every like set gets its angle and tilt.",
            _ANGLE,
            lambda rows: self.add_example(self.points_of(rows), "angle"),
        )
        self.remove = self.panel.button(
            "Remove",
            "Forget the bond that the map is of.",
            self._remove,
            lambda: self.choices.bonds,
        )
        self.parallel = self.switch(
            "parallel_bonds",
            "Only those that lie as the example does",
            "For instance the bonds across an interface, and not those along it.",
        )
        self.about = Note()
        self.add(self.pair, self.angle, self.remove)
        self.column.addWidget(self.about)
        self.column.addWidget(self.parallel)

    def maps(self, offered: list[str]) -> list[str]:
        return among(offered, "bond") or [SITES]

    def refresh(self) -> None:
        super().refresh()
        measured = self.measured
        lines = words.bond_lines(measured) if measured else []
        if lines and any(bond.straight and len(bond.example) == 3 for bond in measured.bonds):
            lines.append("The mean angle is the inner one.")
        if lines and measured.lattice.cells and not self.choices.site_names:
            lines.append("For labels such as Ti–O–Ti, name the sites under Lattice.")
        self.about.say("\n".join(lines) or "Click one example, and every like set is measured.")
        self.parallel.setVisible(bool(self.choices.bonds))

    def add_example(self, points: np.ndarray, show: str) -> None:
        """Measure the sets that are like these columns too, and map one of their measures."""
        bonds = [*self.choices.bonds, points]
        self.panel.choose(f"bond{len(bonds) - 1}_{show}", question=self.title, bonds=bonds)

    def _remove(self) -> None:
        bonds: list[Any] = list(self.choices.bonds)
        shown = self.measured and self.measured.bond_of(self.panel.shown)
        del bonds[self.measured.bonds.index(shown) if shown else -1]
        self.panel.choose("bond0_length" if bonds else SITES, question=self.title, bonds=bonds)


class _OfLight(Page):
    def add_levels(self) -> None:
        self.vacuum = self.field(
            "vacuum_level", "auto", "The image's value with no specimen, or of the bare support."
        )
        self.beam = self.field(
            "beam_level",
            "unknown",
            "The image's value with the whole beam on the detector. It gives cross-sections.",
        )
        self.add("Vacuum level", self.vacuum, "Beam level", self.beam)


class CompositionPage(_OfLight):
    title = "Composition"
    tip = "How bright is each column, also against its neighbours, and how oval?"

    def build(self) -> None:
        self.add_levels()

    def maps(self, offered: list[str]) -> list[str]:
        """With any measure that no other page has."""
        usual = among(offered, "cross_section", "intensity")
        others = among(offered, *_OF_STRAIN, "offset", "bond", "count", SITES)
        return usual + [name for name in offered if name not in (*usual, *others)]


class CountPage(_OfLight):
    title = "Counts"
    tip = "How many atoms does each column hold?"

    def build(self) -> None:
        self.count = self.panel.while_idle(
            self.panel.check(
                "Count atoms",
                "Count the atoms in each column of one element, from the steps in intensity.",
                lambda: self.choices.count,
                self._count,
            )
        )
        self.components = self.field(
            "components", "auto", "How many thicknesses there are. Choose a dip of the criterion."
        )
        self.first = self.field("first_count", "auto", "The atoms in the thinnest columns.")
        self.histogram = Plot(self.workspace, "Intensities", "And the mixture that counts.", 140)
        self.criterion = Plot(self.workspace, "Criterion", "A dip marks a plausible number.", 120)
        self.add(self.count)
        self.add("Components", self.components, "Atoms in the first", self.first)
        self.add_levels()
        self.column.addWidget(self.histogram)
        self.column.addWidget(self.criterion)

    def maps(self, offered: list[str]) -> list[str]:
        return among(offered, "count") + among(offered, "cross_section", "intensity")[:1]

    def refresh(self) -> None:
        super().refresh()
        measured = self.measured if self.choices.count else None
        for plot, draw in ((self.histogram, draw_histogram), (self.criterion, draw_criterion)):
            plot.plot(measured, measured and partial(draw, measured=measured))
        counts = measured and measured.counts.given and measured.counts
        self.components.setPlaceholderText(f"auto: {counts.proposed}" if counts else "auto")
        self.first.setPlaceholderText(f"auto: {counts.first}" if counts else "auto")

    def _count(self, wanted: bool) -> None:
        if wanted:
            self.panel.choose("count", count=True)
        else:
            self.panel.choose("intensity", count=False, components=None, first_count=None)


PAGES = (LatticePage, StrainPage, PolarisationPage, BondsPage, CompositionPage, CountPage)
