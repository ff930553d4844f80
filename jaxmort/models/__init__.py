"""Forecasting models: the protocol, its grammar and the registry, then a folder for each family."""
