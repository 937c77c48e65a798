"""What is learnt from the data between steps: the priors' strengths and the data's weight."""
