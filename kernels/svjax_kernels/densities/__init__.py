"""Priors, error laws, laws of motion, and the joint densities composed of them."""
