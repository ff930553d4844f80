"""Fits, forecasts and back-tests, and the saved fit."""
