"""Measure how tight the results are, and print Markdown tables."""

import os
import sys
from pathlib import Path

import numpy as np

import underreach_plugin as ur

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))
import models


def table(header, rows):
    for cells in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(cells), "|")
    print()


def convergence(problem):
    D = np.random.default_rng(0).standard_normal((200, 5))
    D /= np.linalg.norm(D, axis=1, keepdims=True)
    truth = models.plain_support(problem, D, 100_000)[-1]
    for method in ("under", "over", "serry-liu"):
        sets = [ur.reach(**problem, steps=steps, method=method)[-1] for steps in (10, 100, 1000)]
        errors = [np.abs([Z.support(d) for d in D] - truth).max() for Z in sets]
        yield [f'"{method}"', *(f"{error:.1e}" for error in errors)]


def reductions(problem):
    def width(Z):
        return np.linalg.norm(Z.generators, axis=0).sum()

    for name in ur.reductions():
        options = {**problem, "steps": 100, "method": "over" if name in ("box", "pca") else "under"}
        last, along = ur.reach(**options)[-1], ur.reach(**options, reduction=name, max_order=2)[-1]
        yield [
            f'"{name}"',
            *(f"{width(Z) / width(last):.3f}" for Z in (ur.reduce(last, 2, name), along)),
        ]


def real_models():
    names = ("building", "iss", "heat") if os.environ.get("UNDERREACH_MODELS") else ()
    problems = {name: models.slicot(name) for name in names} | {"rod": models.rod()}
    problems |= {kind: models.non_normal(kind, 300) for kind in models.NON_NORMAL}
    for name, problem in problems.items():
        d = problem["system"].C
        plain = models.plain_support(problem, d, 4000)[:, 0]
        inner, outer = (
            ur.reach(**problem, steps=4000, method=m).support(d) for m in ("under", "over")
        )
        losses = np.abs([plain - inner, outer - inner]).max(axis=1) / np.abs(plain).max()
        yield [name, f"{inner.max():.7g}", *(f"{loss:.0e}" for loss in losses)]


table(["Method", "N = 10", "N = 100", "N = 1000"], convergence(models.five_dimensional()))
table(["Reduction", "Once", "Along the tube"], reductions(models.five_dimensional()))
table(["Model", "Largest output", "Cost of the proof", "Outer less inner"], real_models())
