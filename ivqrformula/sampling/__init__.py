"""Which observations are independent, and what that implies for variances and tests. Private."""
