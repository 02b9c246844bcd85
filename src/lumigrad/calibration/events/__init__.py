"""Calibration from events as they are recorded: flashes hit by hit, and samples of tracks."""
