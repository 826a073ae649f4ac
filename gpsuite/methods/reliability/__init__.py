"""Prediction error variances of pedigree BLUP and single step; docs/reliabilities.md explains."""
