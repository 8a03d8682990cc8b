"""Running any step over time: input checks, histories, failures, and the choice of engine."""
