"""Life tables as pure functions of arrays. Age is the last axis."""
