"""The command line."""

import argparse
import importlib
import warnings
from pathlib import Path

import jax

import jaxpmr as pmr
from paper_figures.run import Run

STUDIES = ["planted", "curves", "selection", "prediction", "sampler", "robustness", "families"]
STUDIES += ["noise", "gaps", "neighbours", "networks"]
STUDIES += [
    "jeong_fang",
    "readings",
    "folded",
    "algorithms",
    "dryer",
    "shi",
    "yang_min",
    "dubois",
    "overview",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m paper_figures", description=__doc__)
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}; all by default"
    )
    parser.add_argument(
        "--quick", action="store_true", help="a few small runs, into paper_figures/quick"
    )
    parser.add_argument("--out", type=Path, help="the folder for results")
    parser.add_argument(
        "--data", type=Path, help="a folder with the data sets that no package ships"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"no study is called {', '.join(unknown)}")
    here = Path(__file__).parent
    out = arguments.out or here / ("quick" if arguments.quick else "results")
    cache = (arguments.out or here) / "cache"
    run = Run(out, cache, arguments.quick, arguments.data)
    warnings.simplefilter("ignore", pmr.CautionWarning)  # the studies count them
    with jax.enable_x64(True):
        for study in arguments.studies or STUDIES:
            importlib.import_module(f"paper_figures.{study}").build(run)


if __name__ == "__main__":
    main()
