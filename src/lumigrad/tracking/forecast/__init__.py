"""The errors that a fit would report, with no event simulated."""
