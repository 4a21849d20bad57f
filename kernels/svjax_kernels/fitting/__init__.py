"""A fit from its parts: chains in batches, their summaries, and the whole of it as one function."""
