"""Traced code as a value: whether two traces compute the same, and how to replay one."""
