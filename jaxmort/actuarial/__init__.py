"""Present values of payments that depend on survival."""
