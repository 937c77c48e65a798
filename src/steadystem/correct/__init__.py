"""Images, movies and spectra with the motion taken out."""
