"""From columns to runs: each column's role, the steps, and files that are joined or merged."""
