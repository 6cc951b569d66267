"""Finds the hinge or slide between two point clouds that have no correspondences."""
