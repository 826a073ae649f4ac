"""Multivariate ridge regression (Xavier and Habier 2022). Arrays have a row per environment."""
