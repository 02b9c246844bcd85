"""Geometry, optics and sensors as one differentiable pytree, and the presets."""
