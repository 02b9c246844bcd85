"""Everything that makes light."""
