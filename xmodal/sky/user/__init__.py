"""The user's own weighting: a linear function from maps to inverse-covariance weighted a_ℓm.

`function` calls it and checks that it is linear, and `weights` makes it a part of the `Weighting`.
`gain` measures what it does to simulated skies, and `verdict` compares that with what an inverse
covariance does.
"""
