"""Weighting by the inverse covariance of a cut sky with uneven noise."""
