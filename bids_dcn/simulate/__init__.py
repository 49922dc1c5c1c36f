"""Synthetic heads, acquisitions, studies and training samples."""
