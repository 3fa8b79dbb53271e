"""The linearised flow of a filter: Jacobians, the transition of a step, and its error control."""
