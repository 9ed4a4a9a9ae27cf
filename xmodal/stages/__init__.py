"""The public stages, as lazy functions between labelled arrays."""
