"""Runge-Kutta methods: their tableaus, and the step that they define."""
