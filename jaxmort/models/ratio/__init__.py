"""Models of the ratio of male to female rates, built on a model of one sex."""
