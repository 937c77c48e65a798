"""What is minimised: the likelihood and the priors."""
