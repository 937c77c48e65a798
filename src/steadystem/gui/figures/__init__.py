"""The figure dialog: its live preview, and the controls for the style."""
