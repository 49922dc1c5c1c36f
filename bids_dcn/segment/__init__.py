"""Model bundles and ensemble inference."""
