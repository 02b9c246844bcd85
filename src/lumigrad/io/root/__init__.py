"""What the readers of experiments' ROOT files need beyond uproot."""
