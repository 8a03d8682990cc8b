"""A model's numbers: how they are checked, held, learned and converted."""
