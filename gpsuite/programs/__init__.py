"""One module per program: read, fit, write."""
