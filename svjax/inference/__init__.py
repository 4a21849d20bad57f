"""Choosing a sampler, warming it up, and running its chains."""
