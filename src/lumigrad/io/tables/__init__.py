"""Text, tables and TOML, however they were saved."""
