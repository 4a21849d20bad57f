"""One file for each sampler: what it accepts, and how it is warmed up."""
