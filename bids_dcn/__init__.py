"""Deep cerebellar nuclei from diffusion MRI."""

__version__ = "0.1.0"
