"""First guesses at a track, from the hits alone."""
