"""The likelihood of an event that is so small that all its light comes from one point."""
