"""Diagnostics that compare a sky with the model. They change no result."""
