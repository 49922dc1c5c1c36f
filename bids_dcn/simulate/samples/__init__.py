"""Synthetic training samples: a drawn nucleus on a real or synthetic background, then scanned."""
