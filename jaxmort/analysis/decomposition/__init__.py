"""Why the gap moved."""
