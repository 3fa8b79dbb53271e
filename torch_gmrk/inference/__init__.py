"""Where integration meets probability: the modes and the calibrations."""
