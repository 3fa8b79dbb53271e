"""The algebra of Kalman filters and smoothers, for many independent members at once."""
