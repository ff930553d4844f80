"""Sweeps: scenarios, draws, reductions, the job and its folder."""
