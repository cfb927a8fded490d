"""The genetic algorithms that the paper quotes, run live: `python -m experiments.rivals`."""
