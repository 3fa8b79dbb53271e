"""Jacobians, reads of large tables, and guards against derivatives that would be wrong."""
