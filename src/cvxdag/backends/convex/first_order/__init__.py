"""The primal-dual method, for convex problems whose terms have all compiled."""
