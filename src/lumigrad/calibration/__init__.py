"""The fit of a detector to source runs."""
