"""The Nipype graph and its thin interfaces."""
