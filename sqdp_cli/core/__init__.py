"""What every other package uses: errors, arrays, files, limits, names and parameters."""
