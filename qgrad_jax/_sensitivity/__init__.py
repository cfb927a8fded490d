"""The derivatives of a solution, from its optimality conditions and not from the search."""
