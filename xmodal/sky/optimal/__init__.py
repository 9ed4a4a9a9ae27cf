"""Optimal weighting: the inverse covariance of a masked sky with inhomogeneous noise.

Applying it amounts to a Wiener filter. `spectra` and `system` state the linear system, `solver` and
`preconditioner` solve it, and `weights` hands the result to the estimator.
"""
