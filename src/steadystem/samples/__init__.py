"""Models of the specimen that the scan can be fitted with. Each is a `scanfit.model.Sample`."""
