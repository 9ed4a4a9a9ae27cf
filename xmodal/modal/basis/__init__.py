"""Families of basis functions, and how a basis is grown or adapted to templates."""
