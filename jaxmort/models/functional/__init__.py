"""Functional models: principal components of smoothed curves."""
