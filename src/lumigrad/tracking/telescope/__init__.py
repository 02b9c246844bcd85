"""The fit of a muon or a cascade in a telescope, whose readouts are mostly noise."""
