"""Using JAX and the disk as a guest: precision, compiling, the cache, and safe writing."""
