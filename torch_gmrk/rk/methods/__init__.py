"""Runge-Kutta methods: their tableaus, names and interpolants, and the interface of a step."""
