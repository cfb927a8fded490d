"""What happens between the segments of either loop: clocks, callbacks and checkpoints."""
