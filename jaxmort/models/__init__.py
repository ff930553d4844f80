"""Forecasting models, one file each, behind the protocol in `protocol.py`."""
