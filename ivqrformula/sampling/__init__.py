"""What is independent of what: each scheme gives variances, a law, and what is left out."""
