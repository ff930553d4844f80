"""Models whose log rates are age profiles times indices: Lee-Carter and its relatives."""
