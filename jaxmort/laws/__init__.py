"""Age schedules of mortality, and their fits."""
