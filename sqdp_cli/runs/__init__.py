"""One run: the driver, stopping rules, judging and the result."""
