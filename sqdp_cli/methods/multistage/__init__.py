"""The methods for multistage models."""
