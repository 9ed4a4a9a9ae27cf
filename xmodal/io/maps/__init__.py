"""Readers of maps, masks and a_ℓm."""
