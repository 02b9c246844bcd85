"""Differentiable simulation, calibration and reconstruction for optical particle detectors."""
