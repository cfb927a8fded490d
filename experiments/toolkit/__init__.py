"""The method as a toolkit: optimizers, distributions and secants, against autodiff."""
