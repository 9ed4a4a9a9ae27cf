"""The work of `xmodal init`: a first analysis of a map, inferred from its header and its power."""
