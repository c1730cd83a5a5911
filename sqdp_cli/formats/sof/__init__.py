"""The reader of StochOptFormat files."""
