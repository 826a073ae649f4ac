"""Numerical tools that know no genetics."""
