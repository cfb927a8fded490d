"""`Auto`, `QBFGS` and `QCG`: the policy says which phases run, and the scheduler says when."""
