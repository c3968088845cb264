"""Fitting the automatic rule on generated scenes. `python -m scripts.fit` writes its weights."""
