"""Convex sets that are known by their constraints alone: a user's, and a tensor's."""
