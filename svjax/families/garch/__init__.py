"""GARCH, GJR, EGARCH and Markov-switching GARCH."""
