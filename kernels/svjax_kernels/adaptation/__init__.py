"""How a sampler finds its start and tunes itself, and the programs that run its chains."""
