"""The stages by which the quadrature fit goes from a seed to the minimum."""
