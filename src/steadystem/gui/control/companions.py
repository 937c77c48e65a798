"""Adding other frames to a series. Both kinds need its fit, which is made first if need be."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from steadystem.gui.control import actions
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.layers.sources import opened_session
from steadystem.gui.session.script import fit_lines
from steadystem.gui.session.state import Session
from steadystem.model.series import Series, check_same_scans
from steadystem.model.settings import Settings
from steadystem.pipeline.earlier import MOTION, Earlier


def add_detector(workspace: Workspace, read: Callable[[], Series]) -> None:
    """Go on with a second detector's frames, whose fit will list both detectors' columns."""
    first = workspace.session

    def fit_second(series: Series) -> None:
        earlier = Earlier(MOTION, first.result, None if first.frames_missing else first.series)
        size = first.series.pixel_size_nm or series.pixel_size_nm
        second = Session(replace(series, pixel_size_nm=size), earlier.settings_for(Settings()))
        second.earlier, second.other_sources = earlier, first.inputs
        second.first_script = tuple(fit_lines(first, workspace.display.layers.source.name))
        for layer in workspace.shelf.listed:  # the new layer takes the place of an untouched one
            if (
                (old := opened_session(layer))
                and old.series.frames is series.frames
                and not old.basis
            ):
                workspace.viewer.layers.remove(layer)
        workspace.open(second)
        actions.refine(workspace)

    def opened(series: Series) -> None:
        check_same_scans(series.name, series.shape, first.series.shape)
        _once_fitted(workspace, partial(fit_second, series))

    workspace.read(lambda _: read(), opened)


def add_scan(workspace: Workspace, read: Callable[[], Series]) -> None:
    """Put another scan of the same place onto the series' sample."""

    def opened(series: Series) -> None:
        workspace.session.take_scan(series)
        _once_fitted(workspace, partial(actions.place_scan, workspace))

    workspace.read(lambda _: read(), opened)


def _once_fitted(workspace: Workspace, then: Callable[[], object]) -> None:
    if workspace.session.result and not workspace.session.stale_result:
        then()
    else:
        actions.refine(workspace, then)
