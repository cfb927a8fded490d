"""Classic small problems on small budgets, beside model-based and global peers."""
