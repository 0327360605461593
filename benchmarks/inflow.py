"""The inflow of the shallow layer by IEnKS, 4D-Var and back-and-forth nudging, beside the first guess's error."""

import argparse
from itertools import product
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

from measuring import ROOT

import dacoupler

TRUTH = 5.5
SCHEMES = ("ienks", "4dvar", "bfn")


def outcome(scheme: str, guess: float, noise: float, seed: int, scratch: Path) -> tuple[float, int]:
    """The error of the estimate, and the model runs without those of the truth and the free run."""
    changes = {"scheme": scheme, "model.settings.inflow": guess, "ensemble.seed": seed, "output.report": False}
    changes |= {"observations[0].noise": True, "observations[0].error": noise} if noise else {}
    experiment = dacoupler.load(ROOT / "configs" / "boundary-inflow.yaml", changes)
    summary = dacoupler.run(experiment, scratch / "run", fresh=True).summary
    return abs(summary["parameters"]["inflow"]["estimate"] - TRUTH), summary["model_runs"] - 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="for the noisy readings")
    seeds = parser.parse_args().seeds
    print(f"noise | first guess | its error | {' | '.join(SCHEMES)}: mean error in m/s (model runs)")
    with TemporaryDirectory() as scratch:
        for noise, guess in product((0, 0.5), (4.4, 2, 7.5)):
            cells = []
            for scheme in SCHEMES:
                found = [outcome(scheme, guess, noise, seed, Path(scratch)) for seed in range(seeds if noise else 1)]
                errors, runs = zip(*found, strict=True)
                cells.append(f"{mean(errors):.2g} ({mean(runs):.0f})")
            print(f"{noise} | {guess} | {abs(guess - TRUTH):.2g} | {' | '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
