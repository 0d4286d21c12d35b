"""Fitting a model to a measured spectrum."""
