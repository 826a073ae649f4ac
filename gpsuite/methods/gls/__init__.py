"""Marker effects correlated across populations (Legarra, Gonzalez-Dieguez and Vitezica 2022)."""
