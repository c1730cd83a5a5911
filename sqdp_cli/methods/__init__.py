"""A file a method. Each yields one step an iteration and knows nothing of files, clocks or limits."""
