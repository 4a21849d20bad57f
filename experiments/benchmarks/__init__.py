"""The parts of benchmark.py. Each has a `main`, which reads its own flags."""
