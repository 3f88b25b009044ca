"""All that needs sympy. It is imported only to read or to differentiate a formula."""
