"""What a sample looks like: its columns and background, their derivatives, and their priors."""
