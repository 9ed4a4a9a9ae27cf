"""The Monte Carlo response and variance of the estimator on a masked or filtered sky."""
