"""Shapes, sensor layouts, and the first surface that a ray meets."""
