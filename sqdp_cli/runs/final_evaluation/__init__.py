"""What is worked out about a run's answer once the run has ended, off its clock."""
