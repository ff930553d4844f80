"""The Mortality container, its readers and the built-in samples."""
