"""`python -m jaxhmm.automatic.pretraining` trains the package's network again. `make pretrain` calls it."""

import argparse
from pathlib import Path

from jaxhmm.automatic import weights
from jaxhmm.automatic.pretraining.run import Plan, pretrain

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=Plan.__doc__)
    for name, default in Plan._field_defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument(
        "--checkpoint", help="a file from which the same command goes on after a kill"
    )
    parser.add_argument("--output", type=Path, default=weights.SHIPPED)
    options = vars(parser.parse_args())
    output, checkpoint = options.pop("output"), options.pop("checkpoint")
    weights.write(output, pretrain(Plan(**options), checkpoint, progress=True))
