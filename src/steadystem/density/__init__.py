"""The specimen's noise-free image, as it is saved and shown: columns on a background."""
