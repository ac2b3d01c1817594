"""Run the cases and print a Markdown table. Run nothing else meanwhile."""

import argparse
from pathlib import Path

import jax

from benchmarks import (
    batches,
    collinear,
    long_run,
    peers,
    prototyping,
    resources,
    selections,
    tucker,
    waiting,
)
from benchmarks.measure import Context

CASES = {
    case.__name__: case
    for case in [
        peers.paper_bcpd,
        peers.bernoulli_path,
        peers.hydraulic_path,
        peers.ridge,
        peers.yeast_path,
        peers.default_select,
        tucker.tucker,
        prototyping.on_the_coefficient,
        prototyping.functional_core,
        prototyping.standard_errors,
        batches.seeds,
        batches.float32,
        collinear.precisions,
        collinear.any_penalty,
        resources.iteration,
        waiting.first_select,
        waiting.edits,
        selections.real_data,
        selections.wide,
        selections.many_samples,
        resources.memory,
        resources.growth,
        resources.long_table,
        long_run.many_fits,
        long_run.many_selections,
    ]
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; all by default"
    )
    parser.add_argument(
        "--data", type=Path, help="a folder with the data sets that no package ships"
    )
    parser.add_argument(
        "--peer-env",
        type=Path,
        default=Path(".venv-adelie"),
        help="adelie's environment; made if absent",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case is called {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    context = Context(arguments.data, arguments.peer_env)
    print("| Case | Ours | Peer | Ratio | Target | Compile | Notes |\n" + "| --- " * 7 + "|")
    for name in arguments.cases or CASES:
        for line in CASES[name](context):
            print(line, flush=True)


if __name__ == "__main__":
    main()
