"""Reading the cells of each kind of file and data frame."""
