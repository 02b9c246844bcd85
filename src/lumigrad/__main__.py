"""`python -m lumigrad`."""

from lumigrad.cli.main import main

if __name__ == "__main__":
    main()
