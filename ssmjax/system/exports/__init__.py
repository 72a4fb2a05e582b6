"""Aligning and repairing the labelled matrices that other programs export."""
