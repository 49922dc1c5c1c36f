"""Study-wide tables and statistics."""
