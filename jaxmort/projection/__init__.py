"""Death rates by age that meet given life expectancies: the UN's methods (Gu, Pelletier and Sawyer, 2017)."""
