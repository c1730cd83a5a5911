"""What a policy is: its contract, its cuts, its stage problems and its file."""
