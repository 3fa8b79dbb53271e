"""Conditioning a solve on data: the extended Kalman filter, as a listener of the one loop."""
