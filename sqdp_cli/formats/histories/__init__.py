"""Histories from CSV files, as people export them."""
