"""Trying a model out: whether its methods are what filters assume, and what they may skip."""
