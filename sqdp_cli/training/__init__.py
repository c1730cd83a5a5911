"""What builds a policy's cuts."""
