"""Markov kernels and their targets. Each is a pure function of a key and a state, and runs under vmap."""
