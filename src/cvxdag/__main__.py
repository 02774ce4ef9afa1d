"""``python -m cvxdag``."""

from cvxdag.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
