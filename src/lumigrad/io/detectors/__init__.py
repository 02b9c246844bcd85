"""Files that describe a detector."""
