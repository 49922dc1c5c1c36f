"""Print the model card's figures as a Markdown table."""

import argparse
from pathlib import Path

from bids_dcn.segment.bundle import DEFAULT_MODEL, load_bundle
from pipeline.card.real import localiser_figures, segmentation_figures
from pipeline.card.simulated import simulated_figures

PARTS = ("simulated", "real", "localiser")
# Choices in the recipe were made on heads with seeds below 100.
SEEDS = range(1000, 1008)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public scans")
    parser.add_argument("--model", default=DEFAULT_MODEL)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    bundle = load_bundle(arguments.model)
    figures = {
        "simulated": simulated_figures(bundle, SEEDS),
        "real": segmentation_figures(bundle, arguments.data),
        "localiser": localiser_figures(arguments.data),
    }
    print("| Measure | Target | Found |\n| --- | --- | --- |")
    for part in arguments.parts:
        for figure in figures[part]:
            print(f"| {' | '.join(figure)} |", flush=True)


if __name__ == "__main__":
    main()
