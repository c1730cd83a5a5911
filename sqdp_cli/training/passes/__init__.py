"""The ways to take an iteration of training. The option `passes` chooses among them."""
