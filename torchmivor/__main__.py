import sys

from torchmivor._cli import main

if __name__ == "__main__":
    sys.exit(main())
