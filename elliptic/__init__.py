"""Stationary optimal control."""
