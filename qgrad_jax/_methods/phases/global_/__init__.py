"""Searches that look beyond the nearest minimum."""
