"""Recipes that rebuild the shipped models, checks that print the documented figures, and benchmarks."""
