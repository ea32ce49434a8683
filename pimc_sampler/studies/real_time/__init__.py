"""Studies of motion in real time: correlations, spectra and diffusion."""
