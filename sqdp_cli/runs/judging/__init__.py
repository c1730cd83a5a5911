"""What is worked out about a run's answer."""
