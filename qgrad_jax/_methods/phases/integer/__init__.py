"""Searches of a lattice."""
