"""One file for each publisher's own layout."""
