"""What the data show: life tables, gaps, fitted curves and their zeniths."""
