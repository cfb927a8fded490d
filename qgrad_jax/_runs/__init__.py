"""What both loops keep of a run: its best point, counts, history and result."""
