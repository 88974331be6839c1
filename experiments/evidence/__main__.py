"""Run one measurement: ``python -m experiments.evidence NAME [--replications N] [--data FOLDER]``."""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import eqrjax as eq
from experiments.evidence import (
    bands,
    bayes,
    censored,
    curves,
    dependent_rows,
    differences,
    directional,
    effect_tests,
    effects,
    envelope,
    exactness,
    gain,
    inference,
    panels,
    population,
    prediction,
    reduced_rank,
    trees,
    true_size,
)

MEASUREMENTS: dict[str, Any] = {
    "population": population.trial,
    "gain": gain.on_designs,
    "prediction": prediction.trial,
    "trees": trees.trial,
    "curves": curves.against_peers,
    "curves-linear": curves.linear_terms,
    "bands": prediction.bands,
    "uniform-bands": bands.coverage,
    "joint-tests": inference.joint_tests,
    "joint-tests-skewed": partial(inference.joint_tests, skewed=True),
    "equal-slopes": inference.equal_slopes,
    "dependent-rows": dependent_rows.coverage_and_size,
    "extreme-levels": inference.extreme_levels,
    "qr-exactness": exactness.linear_program,
    "bayes-reference": exactness.reference_posteriors,
    "bayes-coverage": bayes.coverage,
    "bayes-auto": bayes.automatic_dimension,
    "bayes-auto-redrawn": partial(bayes.automatic_dimension, redrawn=True),
    "bayes-prediction": bayes.prediction,
    "envelope-fixed": envelope.fixed_dimension,
    "envelope-auto": envelope.automatic_dimension,
    "envelope-prediction": envelope.prediction,
    "rank-fixed": reduced_rank.true_rank,
    "rank-auto": reduced_rank.automatic_rank,
    "rank-coverage": reduced_rank.coverage,
    "rank-prediction": reduced_rank.prediction,
    "censored": censored.bias_and_coverage,
    "censored-tests": censored.sizes,
    "censored-population": censored.on_populations,
    "censored-wages": censored.wages,
    "panels": panels.coverage,
    "panels-large": partial(panels.coverage, shapes=panels.LARGE_SHAPES),
    "panel-tests": panels.sizes,
    "effects": effects.coverage,
    "weak-instruments": effects.weak_instruments,
    "effect-bands": effect_tests.band_sizes,
    "instrument-tests": effect_tests.instrument_sizes,
    "directional-coverage": directional.coverage,
    "true-size": true_size.hit_rates,
    "lee-subspaces": differences.lee_subspaces,
    "lian-densities": differences.lian_densities,
    "guggisberg-chains": differences.guggisberg_chains,
    "guggisberg-luck": differences.guggisberg_luck,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("name", choices=MEASUREMENTS)
parser.add_argument("--replications", type=int, default=200)
parser.add_argument("--data", type=Path, help="the folder of the data sets that are not bundled")
parser.add_argument("--models", nargs="+", help="for the measurements that take several: which to run")
parser.add_argument("--populations", nargs="+", help="for the two trials: which files to use")
parser.add_argument("--designs", nargs="+", help="for the measurements that have several: which to run")
arguments = parser.parse_args()
# Each table counts its unconverged fits.
warnings.simplefilter("ignore", eq.EqrjaxWarning)
chosen = {name: value for name in ("models", "populations", "designs") if (value := getattr(arguments, name))}
table = MEASUREMENTS[arguments.name](arguments.replications, arguments.data, **chosen)
print(table.to_string(float_format="{:.3f}".format))
