"""Finding inputs, and naming and describing outputs."""
