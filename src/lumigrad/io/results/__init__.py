"""Files of results: fitted tracks and calibrations."""
