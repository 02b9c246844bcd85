"""The fit itself: trace the light, compare it with the counts, descend, and then fit the times."""
