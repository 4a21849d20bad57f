"""The likelihood with every latent variable integrated out: by a grid, by particles, and its maximum."""
