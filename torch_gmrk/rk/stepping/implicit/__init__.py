"""The step of a collocation method, after Hairer and Wanner, Solving ODEs II, section IV.8."""
