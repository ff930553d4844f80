"""`read` and all that it needs: files and their limits, tables, and publishers' layouts."""
