"""Mortality surfaces, the gap in life expectancy, its zenith and the unimodality theorem."""
