"""Whole events: particles in, hits out."""
