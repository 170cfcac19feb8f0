"""Entities with an effect of their own, which is integrated out."""
