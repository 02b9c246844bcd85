"""The fit of an event of a few MeV, whose light comes from one point."""
