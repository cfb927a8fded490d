"""The search that `Auto`, `QBFGS` and `QCG` make on a noisy objective."""
