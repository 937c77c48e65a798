"""Many fits, on Dask: of many files, or of groups of one series' frames."""
