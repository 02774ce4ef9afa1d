"""From a term's CVXPY expression to the cheapest form that is exact.

`walk` writes the tree as an affine map of a few leaves, `lowering` moves what it can into a
`ColumnForm` and leaves the rest as `pieces`, and `term` checks the outcome against the expression.
"""
