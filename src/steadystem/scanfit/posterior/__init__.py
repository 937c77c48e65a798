"""The posterior of the sample: the preconditioner, the error bars and the statistical limit."""
