"""Stationary optimal control: nonlinear in `elliptic.homotopy`, linear in `elliptic.linear`."""
