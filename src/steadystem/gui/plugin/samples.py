"""Simulated series for napari's Open Sample menu."""

from dataclasses import replace
from typing import Any

import numpy as np

from steadystem.gui.layers.sources import LayerData, frames_layer
from steadystem.gui.session.spectra import OpenSpectra
from steadystem.gui.session.state import Session
from steadystem.io.spectra import Spectra
from steadystem.simulation import companions, showcase, textures
from steadystem.simulation.physical import simulate_specimen
from steadystem.simulation.presets import simulate

_PIXEL_SIZE_NM = (0.015, 0.015)  # that of the paper's GaN series
_FILM_PIXEL_SIZE_NM = (0.018, 0.018)  # which makes its cell 390 pm, as in SrTiO3


def mixed() -> list[LayerData]:
    return _sample("Drift and jitter", "mixed")


def jitter() -> list[LayerData]:
    return _sample("Line jitter", "jitter")


def walk() -> list[LayerData]:
    return _sample("Strong random walk", "walk")


def rotated() -> list[LayerData]:
    return _sample("Rotated scans", "mixed", angles=(0, 90))


def defects() -> list[LayerData]:
    return _sample(
        "Crystal with defects", "mixed", spacing=26, second_kind=0.55, vacancies=0.05, off_site=0.3
    )


def film() -> list[LayerData]:
    series = simulate_specimen("film", seed=1).series
    series = replace(series, name="Film on a substrate", pixel_size_nm=_FILM_PIXEL_SIZE_NM)
    recipe = "steadystem.simulate_specimen('film', seed=1).series.frames"
    return [frames_layer(Session(series, recipe=recipe))]


def polar() -> list[LayerData]:
    series = showcase.polar_film().series
    series = replace(series, name="Polar film", pixel_size_nm=_FILM_PIXEL_SIZE_NM)
    return [frames_layer(Session(series, recipe="showcase.polar_film().series.frames"))]


def tilts() -> list[LayerData]:
    series = showcase.tilted_film().series
    series = replace(series, name="Tilted octahedra", pixel_size_nm=(0.012, 0.012))
    return [frames_layer(Session(series, recipe="showcase.tilted_film().series.frames"))]


def detectors() -> list[LayerData]:
    made, recipe = companions.tilted_octahedra(), "companions.tilted_octahedra().{}.frames"
    return [  # the last one is worked on
        frames_layer(Session(getattr(made, name), recipe=recipe.format(name)))
        for name in ("bright_field", "series")
    ]


def slow_scan() -> list[LayerData]:
    made = companions.slow_scan(angle=20, step=1.25, side=128)
    spectra = Spectra(made.spectra, np.arange(made.spectra.shape[-1], dtype=float))
    session = Session(made.series, recipe="companions.slow_scan().series.frames", scan=made.slow)
    session.spectra = OpenSpectra(spectra, made.spectra.sum((0, 1, 2)))
    return [frames_layer(session)]


def particle() -> list[LayerData]:
    series = replace(showcase.particle().series, name="Gold particle", pixel_size_nm=_PIXEL_SIZE_NM)
    return [frames_layer(Session(series, recipe="showcase.particle().series.frames"))]


def support() -> list[LayerData]:
    series = simulate_specimen("support", seed=1).series
    series = replace(series, name="Single atoms", pixel_size_nm=_FILM_PIXEL_SIZE_NM)
    recipe = "steadystem.simulate_specimen('support', seed=1).series.frames"
    return [frames_layer(Session(series, recipe=recipe))]


def damage() -> list[LayerData]:
    series = showcase.damaged_crystal()
    series = replace(series, name="Beam damage", pixel_size_nm=_FILM_PIXEL_SIZE_NM)
    return [frames_layer(Session(series, recipe="showcase.damaged_crystal().frames"))]


def porous() -> list[LayerData]:
    series = textures.simulate_texture(seed=1).series
    series = replace(series, name="Pores and particles", pixel_size_nm=(0.5, 0.5))
    return [frames_layer(Session(series, recipe="textures.simulate_texture(seed=1).series.frames"))]


def _sample(name: str, preset: str, **options: Any) -> list[LayerData]:
    options = {"frames": 8, "seed": 1, **options}
    series = replace(simulate(preset, **options).series, name=name, pixel_size_nm=_PIXEL_SIZE_NM)
    arguments = ", ".join(f"{key}={value}" for key, value in options.items())
    recipe = f"steadystem.simulate({preset!r}, {arguments}).series.frames"
    return [frames_layer(Session(series, recipe=recipe))]
