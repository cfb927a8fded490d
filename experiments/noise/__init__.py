"""Noisy objectives, scored by the true value at the answer."""
