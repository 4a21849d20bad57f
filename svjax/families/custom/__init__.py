"""Models whose likelihood the user writes."""
