"""Microscope files in; tables, images and results out."""

from steadystem.io.atom_lists import read_atoms, write_atoms
from steadystem.io.checkpoint import Checkpoint
from steadystem.io.outputs import (
    OUTPUTS,
    TRACKS,
    check_output_folder,
    output_folder,
    summary,
    write_outputs,
)
from steadystem.io.reader import read_series
from steadystem.io.safety import atomic, atomic_together, protect_inputs
from steadystem.io.settings_files import given_settings, read_settings, write_settings
from steadystem.io.sources import OTHER_SUFFIXES, SUFFIXES, natural_order
from steadystem.io.text import csv_text
from steadystem.io.tiff_writing import write_tiff
from steadystem.io.work import Work, is_work_file, load_result, load_work, save_result, save_work

__all__ = [
    "OTHER_SUFFIXES",
    "OUTPUTS",
    "SUFFIXES",
    "TRACKS",
    "Checkpoint",
    "Work",
    "atomic",
    "atomic_together",
    "check_output_folder",
    "csv_text",
    "given_settings",
    "is_work_file",
    "load_result",
    "load_work",
    "natural_order",
    "output_folder",
    "protect_inputs",
    "read_atoms",
    "read_series",
    "read_settings",
    "save_result",
    "save_work",
    "summary",
    "write_atoms",
    "write_outputs",
    "write_settings",
    "write_tiff",
]
