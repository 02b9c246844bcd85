"""The fit of tracks to an event's hits."""
