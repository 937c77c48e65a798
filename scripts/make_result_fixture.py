"""Write the saved file of the current format that every later version must open.

Run it once after raising ``FORMAT_VERSION``. It never replaces a fixture.
"""

from pathlib import Path

import numpy as np

import steadystem
from steadystem import io, pipeline
from steadystem.io.work import FORMAT_VERSION
from steadystem.model.progress import finish

path = Path(__file__).parents[1] / "tests" / "io" / "fixtures" / f"format_{FORMAT_VERSION}.h5"
if path.exists():
    raise SystemExit(f"{path} exists. Users have files like it, so it must stay as it is.")

frames = steadystem.simulate("jitter", frames=3, shape=(40, 48), spacing=14, width=2).series.frames
series = steadystem.Series(frames.astype(np.uint8), pixel_size_nm=(0.03, 0.02), name="fixture")
settings = steadystem.Settings(leave_out=(1,), atom_width=2)
detection = finish(pipeline.detect_steps(series, settings))
result = steadystem.fit(series, settings)
io.save_work(path, io.Work(series, settings, detection, detection.atoms, result))
io.write_atoms(path.with_suffix(".csv"), result.atoms, result.pixel_size_nm)
