"""The loop for JAX objectives, which XLA compiles together with the method."""
