"""What makes an answer trusted: the check, the rays, and their tolerances."""
