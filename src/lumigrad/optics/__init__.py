"""Media, spectra, phase functions and reflection."""
