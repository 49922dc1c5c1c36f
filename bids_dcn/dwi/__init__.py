"""Diffusion steps: gradients, mean b0, preprocessing and model fits."""
