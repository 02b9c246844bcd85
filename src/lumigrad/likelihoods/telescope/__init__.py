"""The light of muons and cascades in a telescope, and the loss of its events."""
