"""`Auto` against evosax on controllers and functions of hundreds to thousands of variables."""
