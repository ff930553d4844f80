"""The Mortality container: selecting, regrouping and pooling."""
