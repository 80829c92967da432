"""``python -m ltgl_torch`` is the ``ltgl`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
