"""Searches with `jac`, beside peers that get the same gradients."""
