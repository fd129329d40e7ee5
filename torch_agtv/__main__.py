"""`python -m torch_agtv` is the `agtv` command."""

from torch_agtv.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
