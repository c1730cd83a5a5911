"""The methods for deterministic problems, and the parts that they share."""
