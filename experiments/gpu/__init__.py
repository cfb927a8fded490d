"""The compiled search on a GPU: its speed, and what it compiles to."""
