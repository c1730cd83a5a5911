"""Risk measures. Each has one file, and the rest of the package knows only the contract in `measure`."""
