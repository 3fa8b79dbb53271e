"""The filter's prediction over one step: Jacobians, the transition, and its error control."""
