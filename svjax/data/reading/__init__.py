"""The parts of `read_returns`: cells from bytes, then dates, numbers and columns from cells."""
