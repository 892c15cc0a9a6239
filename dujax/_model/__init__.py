"""Utilities, distortions, moments, laws and solutions. Nothing here knows the solver."""
