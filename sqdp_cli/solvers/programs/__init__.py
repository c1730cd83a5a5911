"""The programs that are solved: their matrices, cones and sets."""
