"""Files of events, with one reader in each module."""
