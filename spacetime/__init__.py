"""Transient optimal control, parallel in time."""
