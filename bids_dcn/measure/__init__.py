"""Volumes, means, asymmetry, quality checks, and overlap and surface scores."""
