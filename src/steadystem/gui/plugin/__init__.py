"""What napari.yaml offers besides the panels: the reader, the writers and the samples."""
