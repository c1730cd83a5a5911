"""What can be solved: oracles, multistage and two-stage models, and the readers of their files."""
