"""What a calibration finds: estimates, their errors, and detectors that are one error away."""
