"""The UN's projection of life expectancy and of rates, and the checks of its plausibility."""
