"""The labelled verbs: Mortality in, DataFrame out."""
