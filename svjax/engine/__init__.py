"""Running chains: batches, devices, hosts and checkpoints. It knows no model."""
