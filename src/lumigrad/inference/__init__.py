"""Losses, and the damped Gauss-Newton optimiser that both fits use."""
