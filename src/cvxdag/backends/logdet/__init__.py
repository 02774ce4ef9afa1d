"""The lower bound for any size, from det(I − W) = 1."""
