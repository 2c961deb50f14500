"""Each note on a fit: its code, its check and its words, in one place."""
