"""What follows a policy, to find its cost and its gap."""
