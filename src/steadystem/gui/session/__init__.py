"""The work on one series, as plain data. Nothing here imports Qt or napari."""
