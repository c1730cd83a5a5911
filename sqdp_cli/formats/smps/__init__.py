"""The reader of SMPS files."""
