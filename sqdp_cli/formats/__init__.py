"""What makes a model from something else: files, and the user's own code."""
