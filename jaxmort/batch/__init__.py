"""Sweeps: scenarios, chunks, devices, processes and output parts."""
