"""Running a step once, to learn which operations it is made of and what they depend on."""
