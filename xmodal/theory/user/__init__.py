"""Bispectra that users give as functions or tables."""
