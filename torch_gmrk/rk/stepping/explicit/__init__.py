"""An explicit method's attempt at a step, eager or compiled."""
