"""Diagonals of a matrix over the parts of templates, such as the Fisher matrix of Eq. (5.11).

A *part* is the share of a template that lies in one triplet of fields, such as TTE. Every `matrix`
here has shape (template, part, template, part).
"""

import numpy as np

from xmodal.core.types import Floats


def template_blocks(matrix: Floats) -> Floats:
    """Return the block of each template with itself, as a view of shape (template, part, part)."""
    return np.einsum("titj->tij", matrix)


def template_totals(matrix: Floats) -> Floats:
    """Return the entry of each whole template with itself, Σ_IJ M_IJ; shape (template,)."""
    return np.einsum("titj->t", matrix)


def part_diagonal(matrix: Floats) -> Floats:
    """Return the entry of each part with itself, M_II, as a view of shape (template, part)."""
    return np.einsum("titi->ti", matrix)
