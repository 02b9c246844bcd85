"""What every fit shares: losses, the damped Gauss-Newton optimiser, and profiling."""
