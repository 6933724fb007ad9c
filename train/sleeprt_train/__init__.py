"""Datasets, networks, recipes, training and search for sleeprt models."""
