"""Atom columns on a background. `sample.ColumnSample` joins them to the scan fit."""
