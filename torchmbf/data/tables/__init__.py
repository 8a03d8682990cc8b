"""From a file of any format to named columns, and from cells to numbers and times."""
