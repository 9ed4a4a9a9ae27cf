"""The public stages, labelled and lazy, and `run`, which calls them in order."""
