"""From a grid of text to cells: cutting it up, telling its columns apart, and placing its rows."""
