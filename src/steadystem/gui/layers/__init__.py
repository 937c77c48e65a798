"""A session on napari's canvas: pictures, atoms, marks and the mouse."""
