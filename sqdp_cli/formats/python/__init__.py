"""Problems and methods from the user's own Python files."""
