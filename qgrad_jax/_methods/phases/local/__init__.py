"""Descents to the nearest minimum."""
