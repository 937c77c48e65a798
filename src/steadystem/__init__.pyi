"""The public API. ``__init__.py`` reads these imports, and makes each on first use."""

from steadystem.batch.study import precision_study
from steadystem.errors import InputError
from steadystem.io import load_result as load
from steadystem.io import read_atoms, write_outputs
from steadystem.io import read_series as read
from steadystem.io import save_result as save
from steadystem.io.figures import save_figure
from steadystem.io.measures import write_measures
from steadystem.io.spectra import read_spectra
from steadystem.measurement.choices import MeasureChoices
from steadystem.measurement.dispersion import dispersion
from steadystem.measurement.measures import Measurement, measure
from steadystem.measurement.precision import precision
from steadystem.model.atoms import Atoms
from steadystem.model.result import Result
from steadystem.model.scan import ScanPath
from steadystem.model.series import Series
from steadystem.model.settings import Settings
from steadystem.pipeline import fit
from steadystem.pipeline.applying import (
    apply_fields,
    column_sums,
    corrected_series,
    write_corrected,
    write_probe_positions,
)
from steadystem.pipeline.histories import in_frames, track
from steadystem.plots.style import FigureStyle
from steadystem.simulation.physical import simulate_specimen
from steadystem.simulation.presets import simulate

__version__: str
__all__ = [
    "Atoms",
    "FigureStyle",
    "InputError",
    "MeasureChoices",
    "Measurement",
    "Result",
    "ScanPath",
    "Series",
    "Settings",
    "apply_fields",
    "column_sums",
    "corrected_series",
    "dispersion",
    "fit",
    "in_frames",
    "load",
    "measure",
    "precision",
    "precision_study",
    "read",
    "read_atoms",
    "read_spectra",
    "save",
    "save_figure",
    "simulate",
    "simulate_specimen",
    "track",
    "write_corrected",
    "write_measures",
    "write_outputs",
    "write_probe_positions",
]
