"""The anchored trend: life expectancy and the gap are forecast first, and the rates follow them."""
