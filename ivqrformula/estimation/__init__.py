"""Point estimates, on arrays: the profile, its searches, the smoothed equations. Private."""
