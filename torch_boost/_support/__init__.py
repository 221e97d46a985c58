"""Private helpers. They know nothing of sets, objectives or optimizers."""
