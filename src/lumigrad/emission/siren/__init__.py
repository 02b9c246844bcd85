"""The paper's surrogates: sinusoidal networks for the Cherenkov light and the energy deposit."""
