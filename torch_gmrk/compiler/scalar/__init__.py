"""Expressions on one number of each member, their derivatives, and statements on them."""
