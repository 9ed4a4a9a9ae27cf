"""Scalar, tensor and isocurvature shapes, and their radial integrals."""
