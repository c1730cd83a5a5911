"""What a policy is compared with: a rolling horizon, perfect foresight, and a user's own rule."""
