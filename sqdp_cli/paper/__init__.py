"""The comparison with the paper. `published/` holds its figures, and only this package reads them."""
