"""The way from a program to a library and back."""
