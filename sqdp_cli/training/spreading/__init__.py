"""One training on several workers, each of which keeps the model and the cuts."""
