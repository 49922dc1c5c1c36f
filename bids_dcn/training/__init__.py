"""Sampling, losses, the training loop, self-training and cross-validation."""
