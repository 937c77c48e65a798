"""Atom columns and scan distortion from a series of STEM frames.

The names in ``__all__`` are the public API; every submodule is private. They load on first
use, so that the command's help and napari's plugin discovery import nothing heavy.
"""

from importlib import import_module
from typing import Any

from steadystem.writable import choose_kernel_cache

__version__ = "0.1.0"

choose_kernel_cache()  # before any kernel is defined

_HOMES = {
    "Atoms": "model.atoms:Atoms",
    "InputError": "errors:InputError",
    "Result": "model.result:Result",
    "ScanPath": "model.scan:ScanPath",
    "Series": "model.series:Series",
    "Settings": "model.settings:Settings",
    "apply_fields": "pipeline:apply_fields",
    "corrected_series": "pipeline.applying:corrected_series",
    "fit": "pipeline:fit",
    "load": "io:load_result",
    "precision": "measurement.precision:precision",
    "precision_study": "batch.study:precision_study",
    "read": "io:read_series",
    "read_atoms": "io:read_atoms",
    "read_spectra": "io.spectra:read_spectra",
    "save": "io:save_result",
    "simulate": "simulation.presets:simulate",
    "simulate_specimen": "simulation.physical:simulate_specimen",
    "write_corrected": "pipeline.applying:write_corrected",
    "write_outputs": "io:write_outputs",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'steadystem' has no attribute {name!r}")
    module, attribute = _HOMES[name].split(":")
    return getattr(import_module(f"steadystem.{module}"), attribute)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
