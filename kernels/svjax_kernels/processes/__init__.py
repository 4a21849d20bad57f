"""Each model's joint distribution, composed of the densities. capabilities.py says what one can do."""
