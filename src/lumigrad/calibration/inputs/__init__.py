"""What a calibration starts from: the runs, their conditions, and the parameters that are free."""
