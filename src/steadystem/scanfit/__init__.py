"""The fit of the scan: every pixel's displacement, together with any `model.Sample`."""
