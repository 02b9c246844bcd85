"""From a converged fit to what a user reads."""
