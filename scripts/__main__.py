"""``python -m scbf.scripts`` is the ``scbf`` command."""

from scbf.scripts._cli import main

if __name__ == "__main__":
    main()
