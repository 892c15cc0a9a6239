"""`python -m dujax` is the `dujax` command."""

from ._cli import main

raise SystemExit(main())
