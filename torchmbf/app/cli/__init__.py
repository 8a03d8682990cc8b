"""The command line: what it says, where its results go, and what is printed."""
