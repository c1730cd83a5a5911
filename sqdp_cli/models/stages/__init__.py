"""One stage: as users state it, checked, and scaled."""
