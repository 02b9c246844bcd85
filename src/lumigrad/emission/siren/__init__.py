"""The paper's surrogates: sinusoidal networks for the Cherenkov light and for the energy deposit."""
