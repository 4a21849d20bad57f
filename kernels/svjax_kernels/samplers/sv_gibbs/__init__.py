"""The SV papers' Gibbs samplers."""
