"""How each sampler finds its start and tunes itself: `init`, then `update` after every window of draws."""
