"""The UN's pipeline: life expectancy at birth, and the rates by age that meet it."""
