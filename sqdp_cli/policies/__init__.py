"""Policies of multistage models: their cuts, stage problems, evaluation and files."""
