"""Time the `particles` package's bootstrap filter on returns from standard input. It needs its own NumPy."""

import sys
import time

import numpy as np
import particles
from particles import state_space_models

mu, phi, sigma = map(float, sys.argv[1:])
y = np.array(sys.stdin.read().split(), float)
model, times = (
    state_space_models.Bootstrap(ssm=state_space_models.StochVol(mu=mu, rho=phi, sigma=sigma), data=y),
    [],
)
for _ in range(6):
    began = time.perf_counter()
    particles.SMC(fk=model, N=1000, collect="off").run()
    times.append(time.perf_counter() - began)
print(np.median(times[1:]))
