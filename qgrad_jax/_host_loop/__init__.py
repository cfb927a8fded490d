"""The loop for any Python objective, in which the method runs in NumPy."""
